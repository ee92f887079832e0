//! Writes the helpers: `cache`, `uncached`, `refresh`, `cache_key` and the invalidators.

use proc_macro2::{Ident, Span, TokenStream};
use quote::{ToTokens, format_ident, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{AttrStyle, Attribute, Meta, Safety, Signature, parse_quote};

use super::Expansion;
use super::backend::inferred_value;
use super::background::own_self;
use crate::function::Flavor;
use crate::scan::{Obstacles, inside, last_segment, mentions, mentions_self};

impl Expansion<'_> {
    pub(super) fn with_helpers(&self) -> TokenStream {
        let item = &self.function.item;
        let (value, shape) = self.value_and_shape();
        let m = &self.m;
        let named = self.options.cache.is_none().then(|| quote!(#m::PhantomData::<#value>));
        // A shared cache's type says nothing of its values, so only calls need to know them.
        let for_calls = self.proofs(Some(&named.clone().unwrap_or_else(inferred_value)));
        let call = |forced| self.through_cache(&shape, &for_calls, forced);
        let outer = self.outer(&self.signature(false), &call(false));
        let helpers =
            [self.runners(&call(true)), self.controls(&value, &self.proofs(named.as_ref()))];
        if self.is_in_impl {
            return quote!(#outer #(#helpers)*);
        }
        let (visibility, name) = (&item.vis, &item.sig.ident);
        let summary = format!("The cache helpers of the function `{}`.", name.unraw());
        quote! {
            #outer
            #m::inside_an_impl_block_add_the_option_associated!(#summary #visibility #name);
            impl #name { #(#helpers)* }
        }
    }

    fn helper_name(&self, helper: &str) -> Ident {
        let function = self.function.item.sig.ident.unraw();
        match (self.is_in_impl, helper) {
            (true, "place") => format_ident!("__{function}_place", span = Span::call_site()),
            (true, _) => format_ident!("{function}_{helper}", span = Span::call_site()),
            (false, "place") => format_ident!("__place"),
            (false, _) => format_ident!("{helper}"),
        }
    }

    fn helper_path(&self, helper: &str) -> TokenStream {
        let (name, parameters) = (self.helper_name(helper), self.function.parameters());
        let function = &self.function.item.sig.ident;
        let owner = if self.is_in_impl { quote!(Self) } else { quote!(#function) };
        quote!(#owner::#name::<#(#parameters),*>)
    }

    /// `self`, if the cache is reached through it.
    fn cache_owner(&self) -> Option<syn::Token![self]> {
        self.function.receiver.filter(|_| self.options.cache.as_ref().is_some_and(mentions_self))
    }

    fn backend_call(&self, proofs: &TokenStream) -> TokenStream {
        let (path, owner) = (self.helper_path("place"), self.cache_owner().into_iter());
        self.backend(proofs, &quote!(#path(#(&#owner)*)))
    }

    fn through_cache(
        &self,
        shape: &TokenStream,
        proofs: &TokenStream,
        forced: bool,
    ) -> TokenStream {
        let path = self.helper_path("uncached");
        let receiver = self.function.receiver.iter().map(|token| {
            if self.runs_in_background(forced) {
                own_self().into_token_stream()
            } else {
                quote!(#token)
            }
        });
        let names = self.function.arguments.iter().map(|argument| &argument.name);
        let mut body = quote!(#path(#(#receiver,)* #(#names),*));
        if matches!(self.function.item.sig.safety, Safety::Unsafe(_)) {
            body = quote!((unsafe { #body }));
        }
        let body = if self.function.flavor == Flavor::Sync {
            quote!(move || #body)
        } else {
            quote!(async move { #body.await })
        };
        self.call(shape, &self.backend_call(proofs), &body, forced)
    }

    /// The cached type as a signature can name it, and the shape that goes with it.
    fn value_and_shape(&self) -> (TokenStream, TokenStream) {
        let (output, shape) = (&self.function.output, self.shape());
        let m = &self.m;
        let parameters = self.function.parameters();
        if Obstacles::of(output).borrow.is_some() {
            // Only an error may borrow, and the helpers have no lifetime to name it with.
            return (inside("Result", output).to_token_stream(), shape);
        }
        // Only a type free of generics can be asked, in a constant, whether it is a `Result`.
        let is_concrete =
            !self.is_in_impl && !mentions(output, &|ident| parameters.contains(&ident));
        let is_result = match &self.options.result {
            Some(result) if !result.value => return (quote!(#output), shape),
            _ if is_concrete => quote!({
                #[allow(unused_imports)]
                use #m::NotResult as _;
                <#m::Probe<#output>>::IS_RESULT
            }),
            None if last_segment(output).is_none_or(|segment| segment.ident != "Result") => {
                let checked = quote!(#m::not_an_alias(&#shape));
                return (
                    quote!(#output),
                    if self.options.cache.is_some() { shape } else { checked },
                );
            }
            _ => quote!(true),
        };
        (quote!(<#output as #m::Returns<#is_result>>::Value), shape)
    }

    /// For helpers that repeat the user's signature: its warnings are given once, at the function.
    fn quiet(&self) -> TokenStream {
        let allowed =
            self.function.item.attrs.iter().map(as_outer).filter(|it| it.path().is_ident("allow"));
        quote! {
            #[allow(dead_code, non_snake_case, unused_variables, clippy::all, clippy::pedantic)]
            #(#allowed)*
        }
    }

    /// The helpers with the function's own signature.
    fn runners(&self, forced: &TokenStream) -> TokenStream {
        let item = &self.function.item;
        let (visibility, statements) = (&item.vis, &item.block.stmts);
        let renamed = |helper, signature| Signature {
            ident: self.helper_name(helper),
            abi: None,
            ..signature
        };
        let uncached = renamed("uncached", item.sig.clone());
        let refresh = renamed("refresh", self.signature(false));
        let lints: Vec<_> = item.attrs.iter().filter_map(lint_level).collect();
        let body = quote_spanned!(item.block.span()=> { #(#statements)* });
        let quiet = self.quiet();
        quote! {
            /// Runs the function's body, and leaves its cache alone.
            #[allow(dead_code, clippy::missing_errors_doc, clippy::missing_panics_doc)]
            #[allow(clippy::missing_safety_doc, clippy::must_use_candidate, clippy::unused_async)]
            #(#lints)*
            #visibility #uncached #body

            /// Runs the function's body, and replaces its cached result.
            #quiet
            #visibility #refresh { #forced }
        }
    }

    /// The helpers that do not run the body.
    fn controls(&self, value: &TokenStream, proofs: &TokenStream) -> TokenStream {
        let (m, item) = (&self.m, &self.function.item);
        let (visibility, generics) = (&item.vis, &item.sig.generics);
        let [place, cache, cache_key, invalidate, invalidate_all] =
            ["place", "cache", "cache_key", "invalidate", "invalidate_all"]
                .map(|name| self.helper_name(name));
        let (key, borrowed, bounds) =
            (&self.key.part.ty, &self.key.arguments, &generics.where_clause);
        let owner = self.cache_owner().map(|owner| quote!(&#owner));
        let life = if owner.is_some() { quote!('_) } else { quote!('static) };
        let is_stored = !self.options.stores.is_empty();
        let [removed, cleared] = [quote!(bool), quote!(())]
            .map(|ty| if is_stored { quote!(#m::Result<#ty, #m::stored::TierError>) } else { ty });
        let (place_type, cache_type, key) = match self.options.cache {
            Some(_) => {
                (quote!(#m::SharedPlace<#life>), quote!(#m::SharedCache), quote!(#m::SharedKey))
            }
            None if is_stored => (
                quote!(&'static #m::stored::Tiered<#key, #value>),
                quote!(#m::stored::Tiered<#key, #value>),
                key.clone(),
            ),
            None => (
                quote!(&'static #m::Cache<#key, #value>),
                quote!(#m::Cache<#key, #value>),
                key.clone(),
            ),
        };
        let receiver = self.function.receiver.iter();
        let arguments = self.function.needed_for_key(self.options).into_iter().map(|argument| {
            let (name, ty) = (&argument.name, &argument.syntax.ty);
            quote!(#name: #ty)
        });
        let arguments = quote!(#(&#receiver,)* #(#arguments),*);
        let (made, call) = (self.place(proofs), self.backend_call(proofs));
        let quiet = self.quiet();
        let before = &self.fingerprints.before_lookup;
        let by_tag = self.options.tags.as_ref().map(|_| {
            let (name, owner) = (self.helper_name("invalidate_tag"), owner.iter());
            quote! {
                /// Forgets the results in the function's cache that have this tag.
                #quiet
                #visibility fn #name #generics(#(#owner,)* tag: &str) -> #cleared #bounds { #call.invalidate_tag(tag) }
            }
        });
        quote! {
            #by_tag

            #[doc(hidden)]
            #[inline]
            #quiet
            fn #place #generics(#owner) -> #place_type #bounds { #made }

            /// The function's cache.
            #quiet
            #visibility fn #cache #generics(#owner) -> &#life #cache_type #bounds { #call.cache() }

            /// The key that these arguments have in the cache.
            #quiet
            #visibility fn #cache_key #generics(#arguments) -> #key #bounds { #before #call.key(#borrowed) }

            /// Forgets the result for these arguments, and says whether there was one.
            #quiet
            #visibility fn #invalidate #generics(#arguments) -> #removed #bounds {
                #before
                #call.invalidate(#borrowed)
            }

            /// Forgets all of the function's results.
            #quiet
            #visibility fn #invalidate_all #generics(#owner) -> #cleared #bounds { #call.invalidate_all() }
        }
    }
}

/// The attribute as it can stand before a function. An `expect` becomes an `allow`, since the
/// signature and the body it spoke of may now be apart.
pub(super) fn as_outer(attribute: &Attribute) -> Attribute {
    let mut attribute = Attribute { style: AttrStyle::Outer, ..attribute.clone() };
    if let Meta::List(list) = &mut attribute.meta {
        if list.path.is_ident("expect") {
            list.path = parse_quote!(allow);
        }
    }
    attribute
}

fn lint_level(attribute: &Attribute) -> Option<Attribute> {
    let levels = ["allow", "expect", "warn", "deny"];
    levels.iter().any(|level| attribute.path().is_ident(level)).then(|| as_outer(attribute))
}
