//! Writes the memoized function.

mod backend;
mod background;
mod helpers;

use proc_macro_crate::{FoundCrate, crate_name};
use proc_macro2::{Ident, TokenStream};
use quote::{ToTokens, format_ident, quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{Expr, ExprClosure, FnArg, Result, ReturnType, Signature, parse_quote};

use crate::fingerprints::Fingerprints;
use crate::function::{Flavor, Function};
use crate::key::{Key, Planner};
use crate::options::Options;
use crate::spans::adopted;

struct Expansion<'a> {
    options: &'a Options,
    function: &'a Function,
    /// The path of the support module.
    m: TokenStream,
    key: Key,
    fingerprints: Fingerprints,
    is_in_impl: bool,
}

pub(crate) fn expand(options: &Options, function: &Function) -> Result<TokenStream> {
    let krate = options.krate.as_ref().map_or_else(find_crate, ToTokens::to_token_stream);
    let m = adopted(&quote!(#krate::__memoize));
    let (key, fingerprints) = Planner { m: &m }.plan(options, function)?;
    let is_in_impl = function.is_in_impl(options);
    let expansion = Expansion { options, function, m, key, fingerprints, is_in_impl };
    Ok(if function.has_helpers(options) { expansion.with_helpers() } else { expansion.alone() })
}

/// The name under which the user depends on `cache-memo`, or else on the facade.
fn find_crate() -> TokenStream {
    let name = ["cache-memo", "cache-stack"].into_iter().find_map(|package| {
        Some(match crate_name(package).ok()? {
            FoundCrate::Itself => package.replace('-', "_"),
            FoundCrate::Name(name) => name,
        })
    });
    let name = format_ident!("{}", name.as_deref().unwrap_or("cache_memo"));
    quote!(::#name)
}

/// A variable of the expansion's own. It has the one span, so only its name keeps it apart.
fn local(name: &str) -> Ident {
    format_ident!("__memoize_{name}")
}

impl Expansion<'_> {
    /// The function with its cache and its body inside it, which is valid in any context.
    fn alone(&self) -> TokenStream {
        let Function { item, arguments, output, flavor, .. } = self.function;
        let patterns = arguments.iter().filter(|argument| argument.is_pattern).map(|argument| {
            let (pattern, name) = (&argument.syntax.pat, &argument.name);
            quote!(let #pattern = #name;)
        });
        let statements = &item.block.stmts;
        let block = quote_spanned!(item.block.span()=> { #(#patterns)* #(#statements)* });
        let (m, result) = (&self.m, local("result"));
        let body = match (flavor, &item.sig.output) {
            (Flavor::Sync, _) => quote!(move || -> #output #block),
            // The unreachable `return` gives the block its type, for `?` and coercions.
            (Flavor::Async, _) => quote!(async move {
                if let #m::Some(#result) = #m::None::<#output> {
                    return #result;
                }
                #block
            }),
            (Flavor::BoxedFuture, ReturnType::Type(_, boxed)) => {
                quote!(async move { #m::once(move || -> #boxed #block).await })
            }
            _ => quote!(async move { #m::once(move || #block).await }),
        };
        let proofs = self.proofs(Some(&backend::inferred_value()));
        let backend = self.backend(&proofs, &self.place(&proofs));
        let call = self.call(&self.shape(), &backend, &body, false);
        self.outer(&self.signature(self.options.background.is_empty()), &call)
    }

    fn outer(&self, signature: &Signature, call: &TokenStream) -> TokenStream {
        let (attributes, visibility) = (&self.function.item.attrs, &self.function.item.vis);
        let attributes = attributes.iter().map(helpers::as_outer);
        // The key uses an argument even if the body does not.
        let mut names = self.function.arguments.iter().map(|argument| argument.name.to_string());
        let unused = names
            .any(|name| name.starts_with('_'))
            .then(|| quote!(#[allow(clippy::used_underscore_binding)]));
        quote!(#(#attributes)* #unused #visibility #signature { #call })
    }

    /// The signature with every argument a plain name.
    fn signature(&self, keep_mut: bool) -> Signature {
        let mut signature = self.function.item.sig.clone();
        let mut arguments = self.function.arguments.iter();
        for input in &mut signature.inputs {
            match input {
                FnArg::Receiver(receiver) => receiver.mutability.take_if(|_| !keep_mut),
                FnArg::Typed(typed) => {
                    if let Some(argument) = arguments.next().filter(|it| it.is_pattern || !keep_mut)
                    {
                        let name = &argument.name;
                        *typed.pat = parse_quote!(#name);
                    }
                    None
                }
            };
        }
        signature
    }

    /// Looks in the cache unless `forced`, and then runs `body` through it.
    fn call(
        &self,
        shape: &TokenStream,
        backend: &TokenStream,
        body: &TokenStream,
        forced: bool,
    ) -> TokenStream {
        let [shaped, miss, hit] = ["shape", "miss", "hit"].map(local);
        let (m, arguments) = (&self.m, &self.key.arguments);
        let keep =
            self.options.cache_if.as_ref().map_or_else(|| quote!(|_| true), |keep| quote!(#keep));
        let (before, tags) = self.tags();
        let holds = self.fingerprints.still_hold();
        let keep = quote!(#keep, #holds, #tags);
        let found = if forced {
            quote!(#backend.force(#arguments))
        } else {
            quote!(match #backend.find(#arguments, &#shaped) {
                #m::Ok(#hit) => return #hit,
                #m::Err(#miss) => #miss,
            })
        };
        let retry_after = self.options.setting("retry_after").map(|setting| &setting.name);
        let shape = match self.options.share_errors.as_ref().or(retry_after) {
            Some(name) => quote_spanned!(name.span()=> #m::sharing(#shape)),
            None => shape.clone(),
        };
        let load = match self.function.flavor {
            _ if self.runs_in_background(forced) => self.in_background(&keep, body),
            Flavor::Sync => quote!(#miss.load(&#shaped, #shaped.keep(#keep), #body)),
            _ => quote!(#miss.load_async(&#shaped, #shaped.keep(#keep), #body).await),
        };
        let Fingerprints { before_lookup, before_body, .. } = &self.fingerprints;
        let call = quote! {
            let #shaped = #shape;
            #before_lookup
            let #miss = #found;
            #before_body
            #before
            #load
        };
        match self.function.flavor {
            Flavor::Sync | Flavor::Async => call,
            Flavor::ImplFuture => quote!(async move { #call }),
            Flavor::BoxedFuture => quote!(#m::Box::pin(async move { #call })),
        }
    }

    /// What runs before the body takes the arguments, and the closure that gives a value's tags.
    fn tags(&self) -> (TokenStream, TokenStream) {
        let (m, tags) = (&self.m, local("tags"));
        match &self.options.tags {
            None => (quote!(), quote!(|_| #m::Vec::new())),
            // Made owned inside the closure, so that it may return a borrow of the value.
            Some(Expr::Closure(ExprClosure { inputs, body, .. })) => {
                (quote!(), quote_spanned!(body.span()=> move |#inputs| #m::tags(#body)))
            }
            Some(list) => (
                quote_spanned!(list.span()=> let #tags = #m::tags(#list);),
                quote!(move |_| #tags.clone()),
            ),
        }
    }

    /// The helper `refresh` always runs the body itself.
    fn runs_in_background(&self, forced: bool) -> bool {
        !forced && !self.options.background.is_empty()
    }

    /// How the result divides into value and error, as the compiler sees its type.
    fn shape(&self) -> TokenStream {
        let (m, output) = (&self.m, adopted(&self.function.output));
        match self.options.result.as_ref().map(|result| result.value) {
            Some(true) => quote!(#m::fallible::<#output>()),
            Some(false) => quote!(#m::plain::<#output>()),
            None => quote!(#m::Probe::<#output>::NEW.shape()),
        }
    }
}
