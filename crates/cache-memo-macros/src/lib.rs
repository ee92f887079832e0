//! The attribute behind `cache-memo`. Depend on that crate, which documents it.
//!
//! It is a pipeline: `options` and `function` read the input, `validate` refuses misuse, `key`
//! plans the key, `digest` sums up the source, and `expand` writes calls into `cache-memo`, where
//! all the caching logic is.

mod digest;
mod expand;
mod fingerprints;
mod function;
mod key;
mod options;
mod precedence;
mod scan;
mod spans;
mod validate;

use proc_macro::TokenStream;

use function::Function;
use options::Options;
use precedence::parenthesize;

#[allow(missing_docs, reason = "rustdoc would append it to the page in cache-memo")]
#[proc_macro_attribute]
pub fn memoize(options: TokenStream, mut item: TokenStream) -> TokenStream {
    let expanded = syn::parse2::<Options>(parenthesize(options.into())).and_then(|options| {
        let function = Function::parse(parenthesize(item.clone().into()))?;
        validate::validate(&options, &function)?;
        let expanded = expand::expand(&options, &function)?;
        Ok(spans::locate_generated(expanded, function.item.sig.ident.span()))
    });
    expanded.map_or_else(
        |error| {
            // Keeping the function spares the user an error at each of its calls.
            item.extend(TokenStream::from(error.into_compile_error()));
            item
        },
        TokenStream::from,
    )
}

#[test]
fn modules_depend_on_each_other_in_one_direction() {
    test_support::layers::assert_no_cycles(env!("CARGO_MANIFEST_DIR"));
}
