//! Plans the key: its owned type, and the recipe that lets the arguments stand in for it.

use proc_macro2::{Ident, TokenStream};
use quote::quote;
use syn::spanned::Spanned;
use syn::{Error, Result, Type, TypeSlice, parse_quote};

use crate::fingerprints::Fingerprints;
use crate::function::{Argument, Function};
use crate::options::{Named, Options, Typed};
use crate::scan::{Obstacles, bare, inside, last_segment};
use crate::spans::adopted;

/// Rust's tuples hash up to this length.
const MOST_PARTS: usize = 12;
const WAYS_OUT: &str =
    "leave it out with `skip(name)`, or build a key with `key: Type = expression`";

pub(crate) struct Key {
    pub(crate) part: Part,
    /// An expression that borrows what the recipe reads.
    pub(crate) arguments: TokenStream,
}

pub(crate) struct Part {
    pub(crate) ty: TokenStream,
    pub(crate) recipe: TokenStream,
}

pub(crate) struct Planner<'a> {
    /// The path of the support module.
    pub(crate) m: &'a TokenStream,
}

impl Planner<'_> {
    pub(crate) fn plan(
        &self,
        options: &Options,
        function: &Function,
    ) -> Result<(Key, Fingerprints)> {
        let mut fingerprints = Fingerprints::default();
        let mut key = match &options.key {
            Some(key) => self.custom(&key.value)?,
            None => self.of_arguments(options, function, &mut fingerprints)?,
        };
        if let Some(files) = &options.files {
            key = self.joined(vec![key, self.fingerprint(fingerprints.add_files(self.m, files))]);
        }
        Ok((key, fingerprints))
    }

    fn of_arguments(
        &self,
        options: &Options,
        function: &Function,
        fingerprints: &mut Fingerprints,
    ) -> Result<Key> {
        let mut serialized =
            |name: &Ident| self.fingerprint(fingerprints.add_serialized(self.m, name));
        let mut keys = Vec::new();
        match (&options.self_key, &function.receiver) {
            (None, Some(receiver)) if options.serialize.iter().any(|name| name == "self") => {
                keys.push(serialized(&Ident::from(*receiver)));
            }
            (Some(Named { value: Some(typed), .. }), _) => keys.push(self.custom(typed)?),
            (Some(Named { name, .. }), Some(receiver)) => {
                let ty = Ident::new("Self", name.span());
                keys.push(
                    self.custom(&Typed { ty: parse_quote!(#ty), expr: parse_quote!(#receiver) })?,
                );
            }
            _ => {}
        }
        for Argument { name, syntax, .. } in function.keyed(options) {
            if keys.len() == MOST_PARTS {
                let message =
                    format!("a key has at most {MOST_PARTS} parts; group some in a struct");
                return Err(Error::new(syntax.span(), message));
            }
            keys.push(if options.serialize.contains(name) {
                serialized(name)
            } else {
                Key { part: self.part(&syntax.ty)?, arguments: quote!(&#name) }
            });
        }
        Ok(self.joined(keys))
    }

    fn fingerprint(&self, arguments: TokenStream) -> Key {
        let m = self.m;
        Key { part: self.whole(&parse_quote!(#m::Fingerprint)), arguments }
    }

    fn joined(&self, mut keys: Vec<Key>) -> Key {
        match keys.len() {
            0 => Key { part: self.whole(&parse_quote!(())), arguments: quote!(&()) },
            1 => keys.remove(0),
            _ => {
                let (parts, arguments): (Vec<_>, Vec<_>) =
                    keys.into_iter().map(|key| (self.behind(key.part), key.arguments)).unzip();
                Key { part: tuple(&parts), arguments: quote!(&(#(#arguments,)*)) }
            }
        }
    }

    fn custom(&self, Typed { ty, expr }: &Typed) -> Result<Key> {
        let m = self.m;
        Ok(Key { part: self.part(ty)?, arguments: quote!(#m::typed::<#ty>(&(#expr))) })
    }

    fn part(&self, ty: &Type) -> Result<Part> {
        let refuse = |at, problem| Err(Error::new(at, format!("{problem}, {WAYS_OUT}")));
        match (bare(ty), Obstacles::of(ty)) {
            (Type::Reference(reference), _) if reference.mutability.is_some() => {
                refuse(ty.span(), "a hit would not repeat changes made through `&mut`; take `&`")
            }
            (Type::TraitObject(_), _) => {
                refuse(ty.span(), "a trait object cannot be a key; take a concrete type")
            }
            (Type::Reference(reference), _) => Ok(self.behind(self.part(&reference.elem)?)),
            (_, Obstacles { borrow: Some(at), .. }) => self
                .container(ty)
                .unwrap_or_else(|| refuse(at, "a key cannot hold this borrow; take an owned type")),
            // Its lifetime may be left out.
            _ => inside("Cow", ty)
                .and_then(|_| self.container(ty))
                .unwrap_or_else(|| Ok(self.whole(ty))),
        }
    }

    /// A standard type whose borrowed contents can be made owned.
    fn container(&self, ty: &Type) -> Option<Result<Part>> {
        let m = self.m;
        let wrap = |item, owner: TokenStream, wrapper: TokenStream| {
            let Part { ty, recipe } = self.part(item)?;
            Ok(Part { ty: quote!(#m::#owner<#ty>), recipe: quote!(#m::#wrapper(#recipe)) })
        };
        let list = |item| wrap(item, quote!(Vec), quote!(List));
        match bare(ty) {
            Type::Slice(slice) => Some(list(&slice.elem)),
            Type::Array(array) => Some(list(&array.elem)),
            Type::Tuple(fields) => {
                let parts: Result<Vec<_>> = fields.elems.iter().map(|ty| self.part(ty)).collect();
                Some(parts.map(|parts| tuple(&parts)))
            }
            _ => inside("Vec", ty)
                .map(list)
                .or_else(|| Some(wrap(inside("Option", ty)?, quote!(Option), quote!(Maybe))))
                .or_else(|| Some(self.part(inside("Cow", ty)?).map(|part| self.behind(part)))),
        }
    }

    fn behind(&self, Part { ty, recipe }: Part) -> Part {
        let m = self.m;
        Part { ty, recipe: quote!(#m::Behind(#recipe)) }
    }

    /// The owned type is spelled out: a projection would fail anew in each helper's signature.
    fn whole(&self, ty: &Type) -> Part {
        let m = self.m;
        let name = last_segment(ty).filter(|last| last.arguments.is_none());
        let owned = match (bare(ty), name.map(|last| last.ident.to_string()).as_deref()) {
            (Type::Slice(TypeSlice { elem, .. }), _) => quote!(#m::Vec<#elem>),
            (_, Some("str")) => quote!(#m::String),
            // Users have types of these names too, so the compiler is asked.
            (_, Some("Path" | "OsStr" | "CStr")) => quote!(<#ty as #m::ToOwned>::Owned),
            _ => quote!(#ty),
        };
        Part { recipe: adopted(&quote!(#m::whole::<#ty, #owned>())), ty: owned }
    }
}

fn tuple(parts: &[Part]) -> Part {
    let (types, recipes) =
        (parts.iter().map(|part| &part.ty), parts.iter().map(|part| &part.recipe));
    Part { ty: quote!((#(#types,)*)), recipe: quote!((#(#recipes,)*)) }
}
