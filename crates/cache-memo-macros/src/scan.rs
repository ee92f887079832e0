//! Questions about a piece of syntax.

use proc_macro2::{Ident, Span, TokenStream, TokenTree};
use quote::ToTokens;
use syn::spanned::Spanned;
use syn::visit::{self, Visit};
use syn::{GenericArgument, PathArguments, PathSegment, Type};

fn has_token(tokens: TokenStream, test: &impl Fn(&TokenTree) -> bool) -> bool {
    tokens.into_iter().any(|token| match token {
        TokenTree::Group(group) => has_token(group.stream(), test),
        token => test(&token),
    })
}

/// Whether any identifier in `syntax` passes `test`. It looks inside macro calls too.
pub(crate) fn mentions(syntax: &impl ToTokens, test: &impl Fn(&Ident) -> bool) -> bool {
    has_token(syntax.to_token_stream(), &|it| matches!(it, TokenTree::Ident(ident) if test(ident)))
}

/// Whether `syntax` has the variable `name`, perhaps in a format string.
pub(crate) fn uses(syntax: &impl ToTokens, name: &Ident) -> bool {
    let captures = [format!("{{{name}}}"), format!("{{{name}:")];
    has_token(syntax.to_token_stream(), &|token| match token {
        TokenTree::Ident(ident) => ident == name,
        other => captures.iter().any(|it| other.to_string().contains(it)),
    })
}

pub(crate) fn mentions_self(syntax: &impl ToTokens) -> bool {
    mentions(syntax, &|ident| ident == "self")
}

/// What keeps a type from being stored, and where it first appears.
#[derive(Default)]
pub(crate) struct Obstacles {
    pub(crate) borrow: Option<Span>,
    pub(crate) opaque: Option<Span>,
}

impl Obstacles {
    pub(crate) fn of(ty: &Type) -> Self {
        let mut obstacles = Self::default();
        obstacles.visit_type(ty);
        obstacles
    }
}

impl Visit<'_> for Obstacles {
    fn visit_lifetime(&mut self, lifetime: &syn::Lifetime) {
        if lifetime.ident != "static" {
            self.borrow.get_or_insert(lifetime.span());
        }
    }

    fn visit_type(&mut self, ty: &Type) {
        match ty {
            Type::Reference(reference) if reference.lifetime.is_none() => {
                self.borrow.get_or_insert(ty.span());
            }
            Type::ImplTrait(_) => _ = self.opaque.get_or_insert(ty.span()),
            // The lifetimes of a function type's arguments are its own.
            Type::FnPtr(_) => return,
            _ => {}
        }
        visit::visit_type(self, ty);
    }

    fn visit_parenthesized_generic_arguments(&mut self, _: &syn::ParenthesizedGenericArguments) {}
}

/// Looks through parentheses, and the invisible groups that `macro_rules!` adds.
pub(crate) fn bare(ty: &Type) -> &Type {
    match ty {
        Type::Group(group) => bare(&group.elem),
        Type::Paren(paren) => bare(&paren.elem),
        ty => ty,
    }
}

pub(crate) fn last_segment(ty: &Type) -> Option<&PathSegment> {
    match bare(ty) {
        Type::Path(path) if path.qself.is_none() => path.path.segments.last(),
        _ => None,
    }
}

/// The first type in a segment's angle brackets, as in `Vec<T>` and `Future<Output = T>`.
pub(crate) fn type_argument(segment: &PathSegment) -> Option<&Type> {
    let PathArguments::AngleBracketed(arguments) = &segment.arguments else { return None };
    arguments.args.iter().find_map(|argument| match argument {
        GenericArgument::Type(ty) | GenericArgument::AssocType(syn::AssocType { ty, .. }) => {
            Some(ty)
        }
        _ => None,
    })
}

/// The `T` of a type named `name<T>`.
pub(crate) fn inside<'a>(name: &str, ty: &'a Type) -> Option<&'a Type> {
    type_argument(last_segment(ty).filter(|segment| segment.ident == name)?)
}

/// The `T` of a `&T`, unless that reference is `'static`.
pub(crate) fn borrowed_from_caller(ty: &Type) -> Option<&Type> {
    let Type::Reference(reference) = bare(ty) else { return None };
    let is_static = reference.lifetime.as_ref().is_some_and(|lifetime| lifetime.ident == "static");
    (reference.mutability.is_none() && !is_static).then_some(&reference.elem)
}
