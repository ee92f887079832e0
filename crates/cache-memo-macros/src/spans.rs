//! Where the compiler's errors about generated code appear.
//!
//! An unfit key or value type fails the same bound wherever the expansion uses it. The compiler
//! merges such errors only if their spans are equal, so all generated code has one span: the
//! function's name.

use proc_macro2::{Group, Span, TokenStream, TokenTree};
use quote::ToTokens;

/// Makes the user's `syntax` count as generated.
pub(crate) fn adopted(syntax: &impl ToTokens) -> TokenStream {
    // `$crate` is known by its span.
    let adopt = |token: &TokenTree| match token {
        TokenTree::Ident(ident) if ident == "$crate" => ident.span(),
        _ => Span::call_site(),
    };
    respan(syntax.to_token_stream(), &adopt)
}

/// Moves the generated tokens from the attribute to `name`, and leaves the user's where they are.
pub(crate) fn locate_generated(tokens: TokenStream, name: Span) -> TokenStream {
    // Before Rust 1.88 a span shows its position only in its debug form, as `#7 bytes(10..20)`.
    let extent = |span: Span| format!("{span:?}").split_once("bytes").map(|it| it.1.to_owned());
    let attribute = extent(Span::call_site());
    if extent(name) == attribute {
        // An editor that reports no positions.
        return tokens;
    }
    respan(tokens, &|token| match token.span() {
        span if extent(span) == attribute => span.located_at(name),
        span => span,
    })
}

fn respan(tokens: TokenStream, span_for: &impl Fn(&TokenTree) -> Span) -> TokenStream {
    let respan_one = |token: TokenTree| {
        let span = span_for(&token);
        let mut token = match token {
            TokenTree::Group(group) => {
                Group::new(group.delimiter(), respan(group.stream(), span_for)).into()
            }
            other => other,
        };
        token.set_span(span);
        token
    };
    tokens.into_iter().map(respan_one).collect()
}
