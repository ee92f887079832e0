//! Plans the parts of a key that are computed at each call: those of `serialize` and `files`.

use proc_macro2::{Ident, TokenStream};
use quote::{format_ident, quote, quote_spanned};
use syn::Expr;
use syn::spanned::Spanned;

/// Code that goes with the key, at three points of a call.
#[derive(Default)]
pub(crate) struct Fingerprints {
    /// Statements that run before the lookup.
    pub(crate) before_lookup: TokenStream,
    /// Statements that run after a miss.
    pub(crate) before_body: TokenStream,
    /// Conditions on which the body's result may be cached.
    conditions: Vec<TokenStream>,
}

impl Fingerprints {
    /// Adds a serialized argument, and gives an expression that borrows its fingerprint.
    pub(crate) fn add_serialized(&mut self, m: &TokenStream, name: &Ident) -> TokenStream {
        let local = format_ident!("__memoize_serialized{}", self.conditions.len());
        self.before_lookup.extend(quote!(let #local = #m::serialized(&#name);));
        self.conditions.push(quote!(#local.is_known()));
        quote!(&#local)
    }

    /// Adds the files, and gives an expression that borrows their fingerprint.
    pub(crate) fn add_files(&mut self, m: &TokenStream, files: &Expr) -> TokenStream {
        let local = format_ident!("__memoize_files");
        let paths = match files {
            // Each may have a type of its own, and is only borrowed.
            Expr::Array(paths) => {
                let paths =
                    paths.elems.iter().map(|it| quote_spanned!(it.span()=> #m::path(&(#it))));
                quote!(#m::Files::read(&[#(#paths),*]))
            }
            // The body still needs the list.
            Expr::Path(_) | Expr::Field(_) => {
                quote_spanned!(files.span()=> #m::Files::read_list(#files.iter()))
            }
            _ => quote_spanned!(files.span()=> #m::Files::read_list(#files)),
        };
        self.before_lookup.extend(quote!(let #local = #paths;));
        self.before_body.extend(quote!(#local.wait_until_edits_show();));
        self.conditions.push(quote!(#local.are_unchanged()));
        quote!(#local.fingerprint())
    }

    /// A closure that says, after the body has run, whether its result belongs to the key.
    pub(crate) fn still_hold(&self) -> TokenStream {
        let conditions = &self.conditions;
        if conditions.is_empty() { quote!(|| true) } else { quote!(move || #(#conditions)&&*) }
    }
}
