//! Writes the call of a function whose body runs apart from its caller.

use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};
use syn::Pat;
use syn::spanned::Spanned;

use super::{Expansion, local};
use crate::function::Flavor;
use crate::scan::borrowed_from_caller;

/// What stands for `self` inside the job.
pub(super) fn own_self() -> syn::Ident {
    local("self")
}

impl Expansion<'_> {
    /// Follows a miss. `body` is as for [`call`](Self::call), and sees copies of the arguments.
    pub(super) fn in_background(&self, keep: &TokenStream, body: &TokenStream) -> TokenStream {
        let [shape, miss, key, job, answer, builder] =
            ["shape", "miss", "key", "job", "answer", "builder"].map(local);
        let m = &self.m;
        let (mut captures, mut copies, mut bindings) = (quote!(), quote!(), quote!());
        for (index, (owned, binding, lent)) in self.movable_arguments().into_iter().enumerate() {
            let moved = format_ident!("__memoize_moved{index}");
            let value = lent.map_or_else(|| quote!(#moved), |ty| quote!(#m::lent::<#ty>(&#moved)));
            captures.extend(quote!(let #moved = #owned;));
            copies.extend(quote!(let #moved = #moved.copy();));
            bindings.extend(quote!(let #binding = #value;));
        }
        let settings = self.options.background.iter().filter(|it| it.name != "background_refresh");
        let settings = settings.map(|setting| self.builder_call(setting));
        let background = quote!(({
            static SITE: #m::Site = #m::Site::new();
            &SITE
        }).background(|| (), &#miss.cache(), &#shape, |#builder| #builder #(#settings)*));
        let (run, call, inline) = if self.function.flavor == Flavor::Sync {
            (
                quote!(#bindings #m::once(#body)),
                quote!(call(#key, &#shape, &#job)),
                quote!(load(&#shape, #job.keep(), || #job.run())),
            )
        } else {
            (
                quote!(async move { #bindings #body.await }),
                quote!(call_async(#key, &#shape, &#job).await),
                quote!(load_async(&#shape, #job.keep(), #job.run()).await),
            )
        };
        let on_timeout = self.options.on_timeout.iter().map(|named| &named.value);
        quote! {
            #captures
            let #job = #m::Job::new(&#shape, #keep, move || { #copies #run });
            let #key = #miss.key();
            let #answer = #background.#call;
            match #answer {
                #m::Answer::Returned(#answer) => #answer,
                #(#m::Answer::TimedOut => #on_timeout,)*
                _ => #miss.#inline,
            }
        }
    }

    /// For `self` and each argument: its owned form, its name in the body, and the type that it lends
    /// out if it was a reference.
    fn movable_arguments(&self) -> Vec<(TokenStream, TokenStream, Option<TokenStream>)> {
        let m = &self.m;
        let describe = |name: TokenStream, at, binding, lent: Option<TokenStream>| {
            let owned = lent
                .as_ref()
                .map_or(name.clone(), |ty| quote!(<#ty as #m::ToOwned>::to_owned(#name)));
            (quote_spanned!(at=> #m::Moved::new(&#owned)), binding, lent)
        };
        let receiver = self.function.item.sig.receiver().map(|receiver| {
            let lent = match &receiver.kind {
                syn::ReceiverKind::Reference(..) => Some(quote!(Self)),
                syn::ReceiverKind::Typed(_, ty) => borrowed_from_caller(ty).map(|ty| quote!(#ty)),
                _ => None,
            };
            let (token, binding) = (receiver.self_token, own_self());
            describe(quote!(#token), token.span(), quote!(#binding), lent)
        });
        let arguments = self.function.arguments.iter().map(|argument| {
            let (name, ty) = (&argument.name, &argument.syntax.ty);
            let is_inline = !argument.is_pattern && !self.function.has_helpers(self.options);
            let mutability = match &*argument.syntax.pat {
                Pat::Ident(pattern) if is_inline => pattern.mutability,
                _ => None,
            };
            let lent = borrowed_from_caller(ty).map(|ty| quote!(#ty));
            describe(quote!(#name), ty.span(), quote!(#mutability #name), lent)
        });
        receiver.into_iter().chain(arguments).collect()
    }
}
