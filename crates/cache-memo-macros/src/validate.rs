//! Refuses misuse, with one error at the user's own token that says what to do.

use proc_macro2::TokenTree;
use quote::ToTokens;
use syn::spanned::Spanned;
use syn::{Error, Result};

use crate::function::{Argument, Function};
use crate::options::{Options, Setting};
use crate::scan::{Obstacles, mentions_self};

pub(crate) fn validate(options: &Options, function: &Function) -> Result<()> {
    settings(options)?;
    signature(function)?;
    skipped(options, function)?;
    arguments(options, function)?;
    receiver(options, function)
}

fn refuse(at: &impl Spanned, message: impl std::fmt::Display) -> Result<()> {
    Err(Error::new(at.span(), message))
}

fn settings(options: &Options) -> Result<()> {
    if options.cache.is_some()
        && let Some(setting) = options.settings.iter().find(|setting| setting.name != "ttl")
    {
        let name = &setting.name;
        return refuse(
            name,
            format!("`cache` names an existing cache; set `{name}` where you build it"),
        );
    }
    match (options.stores.first(), &options.version) {
        (Some(store), _) if options.cache.is_some() => {
            return refuse(&store.name, "a shared cache has no store; remove `cache` or `store`");
        }
        (None, Some(version)) => {
            return refuse(&version.name, "a version retires stored results; add `store = ..`");
        }
        _ => {}
    }
    if let Some(unbounded) = options.setting("unbounded")
        && let Some(limit) = options.setting("max_entries").or(options.setting("max_weight"))
    {
        return refuse(&unbounded.name, format!("this contradicts `{}`; keep one", limit.name));
    }
    costs(options)?;
    match (options.setting("max_weight"), &options.weigher) {
        (Some(limit), None) => {
            refuse(&limit.name, "add `weigher = |key, value| ..` to say what an entry weighs")
        }
        (None, Some(weigher)) => {
            refuse(&weigher.name, "add `max_weight = ..`, the limit on the total weight")
        }
        _ => Ok(()),
    }
}

/// A policy that is given as an expression is checked when the cache is built.
fn costs(options: &Options) -> Result<()> {
    let policy = options.setting("policy").map(|policy| &policy.value);
    match (options.setting("cost"), options.setting("cost_by_load_time"), policy) {
        (Some(cost), Some(_), _) => {
            refuse(&cost.name, "this contradicts `cost_by_load_time`; keep one")
        }
        (Some(cost), _, Some(Setting::Policy(name)))
        | (_, Some(cost), Some(Setting::Policy(name)))
            if name != "Worth" =>
        {
            refuse(&cost.name, "only `policy = \"worth\"` evicts by cost; remove `policy` or this")
        }
        _ => Ok(()),
    }
}

fn signature(function: &Function) -> Result<()> {
    if let Some(token) = &function.item.sig.constness {
        return refuse(token, "a `const fn` cannot use a cache; remove `const`");
    }
    match Obstacles::of(&function.output) {
        Obstacles { opaque: Some(at), .. } => refuse(
            &at,
            "a cache must name what it stores; return a concrete type or an `Arc<dyn Trait>`",
        ),
        Obstacles { borrow: Some(at), .. } if !borrows_only_in_error(function) => refuse(
            &at,
            "a cached result outlives the call, so it cannot borrow; return an owned value or an `Arc`",
        ),
        _ => Ok(()),
    }
}

fn borrows_only_in_error(function: &Function) -> bool {
    crate::scan::inside("Result", &function.output)
        .is_some_and(|ok| Obstacles::of(ok).borrow.is_none())
}

fn skipped(options: &Options, function: &Function) -> Result<()> {
    for name in options.skip.iter().filter(|name| *name != "self") {
        if function.arguments.iter().filter(|argument| argument.name == *name).count() != 1 {
            let message =
                format!("there is no one argument `{name}`; `skip` takes whole arguments by name");
            return refuse(name, message);
        }
    }
    Ok(())
}

fn arguments(options: &Options, function: &Function) -> Result<()> {
    let has_helpers = function.has_helpers(options);
    for Argument { name, syntax, .. } in &function.arguments {
        if let Some(attribute) =
            syntax.attrs.iter().find(|attribute| attribute.path().is_ident("cfg"))
        {
            return refuse(
                attribute.path(),
                "a key cannot vary with `cfg`; put `cfg` on the whole function",
            );
        }
        if has_helpers && options.cache.as_ref().is_some_and(|cache| starts_with(cache, name)) {
            return refuse(
                name,
                "the helpers cannot reach a cache that is an argument; add `helpers = false`",
            );
        }
        if let Some(at) = Obstacles::of(&syntax.ty).opaque
            && !options.skip.contains(name)
        {
            return refuse(
                &at,
                "each type gets its own cache, so it needs a name; make this a type parameter",
            );
        }
    }
    Ok(())
}

fn starts_with(expr: &syn::Expr, name: &syn::Ident) -> bool {
    matches!(expr.to_token_stream().into_iter().next(), Some(TokenTree::Ident(first)) if first == *name)
}

fn receiver(options: &Options, function: &Function) -> Result<()> {
    let skip = options.skip.iter().find(|name| *name == "self");
    let self_key = options.self_key.as_ref().map(|self_key| &self_key.name);
    let Some(receiver) = &function.receiver else {
        let misplaced = skip.or(self_key);
        return misplaced
            .map_or(Ok(()), |name| refuse(name, "this function has no `self`; remove this"));
    };
    let is_in_key = options.key.as_ref().is_some_and(|key| mentions_self(&key.value.expr));
    let owns_cache = options.cache.as_ref().is_some_and(mentions_self);
    let kind = function.item.sig.receiver().map(|receiver| &receiver.kind);
    let is_mutable = matches!(kind, Some(syn::ReceiverKind::Reference(_, _, Some(_))));
    match (skip, self_key) {
        (_, Some(name))
            if is_mutable && options.self_key.as_ref().is_some_and(|key| key.value.is_none()) =>
        {
            refuse(
                name,
                "a hit would not repeat changes made through `&mut self`; take `&self`, or key on a part that does not change",
            )
        }
        (_, Some(name)) if options.key.is_some() => {
            refuse(name, "`key` replaces the whole key; use `self` in its expression instead")
        }
        (Some(name), _) if is_in_key || self_key.is_some() => {
            refuse(name, "`self` is both skipped and in the key; keep one")
        }
        (None, None) if !is_in_key && !owns_cache => refuse(
            receiver,
            "say how `self` counts: `self_key` puts it in the key, `self_key: Type = self.field` \
             puts a part of it there, `cache = self.field` gives each instance its own cache, and \
             `skip(self)` shares results between instances",
        ),
        _ => Ok(()),
    }
}
