//! Writes the expression that reaches the function's cache.

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::spanned::Spanned;

use super::{Expansion, local};
use crate::digest;
use crate::options::{Named, Setting};
use crate::spans::adopted;

impl Expansion<'_> {
    /// The proofs that the key type, and the type that `value` is a `PhantomData` of, are fit.
    pub(super) fn proofs(&self, value: Option<&TokenStream>) -> TokenStream {
        let (m, recipe) = (&self.m, &self.key.part.recipe);
        let values = value.map_or_else(|| quote!(()), |value| adopted(&quote!(#m::values(#value))));
        if self.options.stores.is_empty() || value.is_none() {
            quote!((#recipe, #values))
        } else {
            quote!(#m::stored::storable((#recipe, #values)))
        }
    }

    /// What calls are made on: a `place`, with the `proofs`.
    pub(super) fn backend(&self, proofs: &TokenStream, place: &TokenStream) -> TokenStream {
        let m = &self.m;
        let kind = match (&self.options.cache, self.options.stores.is_empty()) {
            (Some(_), _) => quote!(Shared),
            (None, true) => quote!(Own),
            (None, false) => quote!(stored::Stored),
        };
        quote!(#m::#kind::new(#proofs, #place))
    }

    /// Where the results are kept. It must be written once for each function.
    pub(super) fn place(&self, proofs: &TokenStream) -> TokenStream {
        let m = &self.m;
        if let Some(cache) = &self.options.cache {
            let ttl = self.options.setting("ttl").map(|ttl| self.argument(&ttl.value));
            let ttl =
                ttl.map_or_else(|| quote!(#m::None), |ttl| quote!(#m::Some(#m::Ttl::from(#ttl))));
            let cache = quote_spanned!(cache.span()=> &#cache);
            return quote!(#m::SharedPlace::new(|| (), #cache, || #ttl));
        }
        // Over stores the tiers shorten each lifetime, once for all of them.
        let is_stored = !self.options.stores.is_empty();
        let in_memory =
            self.options.settings.iter().filter(|it| !is_stored || it.name != "ttl_jitter");
        let calls = in_memory.map(|Named { name, value }| {
            let argument = self.argument(value);
            let weigher = self.options.weigher.iter().filter(|_| name == "max_weight");
            let weigher = weigher.map(|weigher| &weigher.value);
            quote_spanned!(name.span()=> .#name(#argument #(, #weigher)*))
        });
        let builder = local("builder");
        let site = quote!(({
            static SITE: #m::Site = #m::Site::new();
            &SITE
        }));
        let memory = quote!(|#builder| #builder #(#calls)*);
        if !is_stored {
            return quote!(#site.cache(|| (), #proofs, #memory));
        }
        let stores = self.options.stores.iter().map(|store| &store.value);
        let identity = self.options.version.as_ref().map_or_else(
            || {
                let digest = digest::of(self.options, self.function);
                quote!(source(#digest))
            },
            |Named { value, .. }| quote!(version(#value)),
        );
        let [ttl, jitter, wait] = ["ttl", "ttl_jitter", "load_wait"]
            .map(|name| self.options.setting(name).map(|it| self.argument(&it.value)).into_iter());
        let calls = self.options.tiers.iter().map(|setting| self.builder_call(setting));
        let tiers = quote!(|mut #builder| {
            #(#builder = #m::stored::add(#builder, #stores);)*
            #builder.#identity #(.ttl(#ttl))* #(.ttl_jitter(#jitter))* #(.lease_wait(#wait))* #(#calls)*
        });
        quote!(#site.tiered(|| (), #proofs, #memory, #tiers))
    }

    pub(super) fn builder_call(&self, Named { name, value }: &Named<Setting>) -> TokenStream {
        let argument = self.argument(value);
        quote_spanned!(name.span()=> .#name(#argument))
    }

    fn argument(&self, setting: &Setting) -> TokenStream {
        let m = &self.m;
        match setting {
            Setting::Nothing => quote!(),
            Setting::Flag(flag) => quote!(#flag),
            Setting::Duration(duration) => {
                let (seconds, nanos) = (duration.as_secs(), duration.subsec_nanos());
                quote!(#m::Duration::new(#seconds, #nanos))
            }
            Setting::Never => quote!(#m::Ttl::Never),
            Setting::Policy(name) => quote!(#m::Policy::#name),
            Setting::Expr(expr) => quote!(#expr),
        }
    }
}

/// A `PhantomData` of the cached type, inferred from the call's shape.
pub(super) fn inferred_value() -> TokenStream {
    let shape = local("shape");
    quote!(#shape.value())
}
