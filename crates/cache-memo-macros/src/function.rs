//! Reads the function into the terms that the later stages use.

use proc_macro2::{Span, TokenStream};
use quote::format_ident;
use syn::punctuated::Punctuated;
use syn::{Error, FnArg, Ident, ItemFn, Pat, PatIdent, PatType, Result, ReturnType, Token, Type};
use syn::{TypeParamBound, parse_quote};

use crate::options::Options;
use crate::scan::{bare, inside, mentions, type_argument, uses};

/// How the function delivers its result.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Flavor {
    Sync,
    Async,
    ImplFuture,
    BoxedFuture,
}

pub(crate) struct Argument {
    /// The user's name for it, or a made-up one if it is a pattern.
    pub(crate) name: Ident,
    pub(crate) is_pattern: bool,
    pub(crate) syntax: PatType,
}

pub(crate) struct Function {
    pub(crate) item: ItemFn,
    pub(crate) receiver: Option<Token![self]>,
    pub(crate) arguments: Vec<Argument>,
    pub(crate) flavor: Flavor,
    /// The result, after any awaiting.
    pub(crate) output: Type,
}

impl Function {
    pub(crate) fn parse(tokens: TokenStream) -> Result<Self> {
        let item: ItemFn = syn::parse2(tokens).map_err(|error| {
            Error::new(error.span(), "`#[memoize]` goes on a function that has a body")
        })?;
        let declared = match &item.sig.output {
            ReturnType::Default => parse_quote!(()),
            ReturnType::Type(_, ty) => (**ty).clone(),
        };
        let (flavor, output) = match item.sig.asyncness {
            Some(_) => (Flavor::Async, &declared),
            None => future_output(&declared).unwrap_or((Flavor::Sync, &declared)),
        };
        let typed = item.sig.inputs.iter().filter_map(|input| match input {
            FnArg::Typed(syntax) => Some(syntax),
            FnArg::Receiver(_) => None,
        });
        Ok(Self {
            receiver: item.sig.receiver().map(|receiver| receiver.self_token),
            arguments: typed.enumerate().map(Argument::new).collect(),
            flavor,
            output: output.clone(),
            item,
        })
    }

    /// An attribute cannot see what surrounds it, so this goes by the evidence in the function.
    pub(crate) fn is_in_impl(&self, options: &Options) -> bool {
        let is_self = |ident: &Ident| ident == "Self";
        // A body that defines a type may have a `Self` of its own.
        let defines =
            |ident: &Ident| ["impl", "trait", "struct", "enum"].iter().any(|word| ident == word);
        options.associated
            || self.receiver.is_some()
            || mentions(&self.item.sig, &is_self)
            || mentions(&self.item.block, &is_self) && !mentions(&self.item.block, &defines)
    }

    pub(crate) fn has_helpers(&self, options: &Options) -> bool {
        options.helpers.unwrap_or(!self.is_in_impl(options))
    }

    /// The arguments that the key is made from, or may be.
    pub(crate) fn keyed(&self, options: &Options) -> Vec<&Argument> {
        self.arguments.iter().filter(|argument| !options.skip.contains(&argument.name)).collect()
    }

    /// The arguments that a helper needs to make the key: those, and skipped ones that `files` uses.
    pub(crate) fn needed_for_key(&self, options: &Options) -> Vec<&Argument> {
        let is_needed = |name| {
            !options.skip.contains(name) || options.files.as_ref().is_some_and(|it| uses(it, name))
        };
        self.arguments.iter().filter(|argument| is_needed(&argument.name)).collect()
    }

    /// The type and const parameters.
    pub(crate) fn parameters(&self) -> Vec<&Ident> {
        let parameters = self.item.sig.generics.params.iter();
        let named = parameters.filter_map(|parameter| match parameter {
            syn::GenericParam::Type(parameter) => Some(&parameter.ident),
            syn::GenericParam::Const(parameter) => Some(&parameter.ident),
            syn::GenericParam::Lifetime(_) => None,
        });
        named.collect()
    }
}

impl Argument {
    fn new((index, syntax): (usize, &PatType)) -> Self {
        let name = match &*syntax.pat {
            Pat::Ident(PatIdent { ident, by_ref: None, subpat: None, .. }) => Some(ident.clone()),
            _ => None,
        };
        let made_up = || format_ident!("argument{index}", span = Span::mixed_site());
        Self {
            is_pattern: name.is_none(),
            name: name.unwrap_or_else(made_up),
            syntax: syntax.clone(),
        }
    }
}

fn future_output(ty: &Type) -> Option<(Flavor, &Type)> {
    fn output(bounds: &Punctuated<TypeParamBound, Token![+]>) -> Option<&Type> {
        bounds.iter().find_map(|bound| {
            let TypeParamBound::Trait(bound) = bound else { return None };
            type_argument(bound.path.segments.last().filter(|segment| segment.ident == "Future")?)
        })
    }
    if let Type::ImplTrait(opaque) = bare(ty) {
        return Some((Flavor::ImplFuture, output(&opaque.bounds)?));
    }
    let aliased = inside("BoxFuture", ty).or_else(|| inside("LocalBoxFuture", ty));
    let output = aliased.or_else(|| match bare(inside("Box", inside("Pin", ty)?)?) {
        Type::TraitObject(object) => output(&object.bounds),
        _ => None,
    })?;
    Some((Flavor::BoxedFuture, output))
}
