//! Refuses misuse, with one error at the user's own token that says what to do.

use proc_macro2::TokenTree;
use quote::ToTokens;
use syn::spanned::Spanned;
use syn::{Error, Result};

use crate::function::{Argument, Function};
use crate::options::{Options, Setting};
use crate::scan::{Obstacles, bare, borrowed_from_caller, mentions_self};

pub(crate) fn validate(options: &Options, function: &Function) -> Result<()> {
    settings(options)?;
    signature(function)?;
    named_arguments("skip", &options.skip, function)?;
    named_arguments("serialize", &options.serialize, function)?;
    serialized(options, function)?;
    arguments(options, function)?;
    receiver(options, function)?;
    background_settings(options)?;
    background_arguments(options, function)
}

fn refuse(at: &impl Spanned, message: impl std::fmt::Display) -> Result<()> {
    Err(Error::new(at.span(), message))
}

fn settings(options: &Options) -> Result<()> {
    if options.cache.is_some() {
        if let Some(setting) = options.settings.iter().find(|setting| setting.name != "ttl") {
            let name = &setting.name;
            return refuse(
                name,
                format!("`cache` names an existing cache; set `{name}` where you build it"),
            );
        }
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
    if let Some(setting) = options.tiers.first().filter(|_| options.stores.is_empty()) {
        return refuse(&setting.name, "this is about copies of stored results; add `store = ..`");
    }
    if let Some(unbounded) = options.setting("unbounded") {
        if let Some(limit) = ["max_entries", "max_bytes", "max_weight"]
            .into_iter()
            .find_map(|name| options.setting(name))
        {
            return refuse(&unbounded.name, format!("this contradicts `{}`; keep one", limit.name));
        }
    }
    if let (Some(bytes), Some(_)) = (options.setting("max_bytes"), options.setting("max_weight")) {
        return refuse(&bytes.name, "this is a weight limit too; keep it or `max_weight`");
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

fn background_settings(options: &Options) -> Result<()> {
    let has = |name| options.setting(name).is_some();
    if let Some(on_timeout) = options.on_timeout.as_ref().filter(|_| !has("timeout")) {
        return refuse(&on_timeout.name, "add `timeout = ..`, the longest that a call waits");
    }
    options.background.iter().try_for_each(|setting| {
        let problem = match setting.name.to_string().as_str() {
            _ if options.cache.is_some() => {
                "a function that uses a shared cache cannot run in the background; remove `cache` or this"
            }
            "timeout" if options.on_timeout.is_none() => {
                "add `on_timeout = ..`, the result of a call that times out, such as `Err(MyError::Slow)`"
            }
            "soft_timeout" if !has("stale_on_error") => {
                "add `stale_on_error = ..`, or there is never a stale result to give instead"
            }
            "background_refresh" if !has("refresh_after") && !has("stale_while_refresh") => {
                "add `refresh_after = ..` or `stale_while_refresh = ..`, to say when to refresh"
            }
            _ => return Ok(()),
        };
        refuse(&setting.name, problem)
    })
}

fn background_arguments(options: &Options, function: &Function) -> Result<()> {
    let Some(first) = options.background.first() else { return Ok(()) };
    let because = format!("with `{}` the body may outlive the call", first.name);
    if let Some(receiver) = function.item.sig.receiver() {
        if takes_mutable_self(function) {
            return refuse(
                receiver,
                format!("{because}, so it cannot change `self`; take `&self`"),
            );
        } else if !function.has_helpers(options) {
            let advice = "add `helpers`, and it will run on a clone of `self`";
            return refuse(receiver, format!("{because}, so it cannot borrow `self`; {advice}"));
        }
    }
    for Argument { syntax, .. } in &function.arguments {
        let owned = borrowed_from_caller(&syntax.ty).unwrap_or(&syntax.ty);
        if let Some(at) = Obstacles::of(owned).borrow {
            let advice = "take an owned type, or a plain `&T`, which is copied";
            return refuse(&at, format!("{because}, so it cannot keep this borrow; {advice}"));
        }
    }
    Ok(())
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

fn named_arguments(option: &str, names: &[syn::Ident], function: &Function) -> Result<()> {
    for name in names.iter().filter(|name| *name != "self") {
        if function.arguments.iter().filter(|argument| argument.name == *name).count() != 1 {
            let message = format!(
                "there is no one argument `{name}`; `{option}` takes whole arguments by name"
            );
            return refuse(name, message);
        }
    }
    Ok(())
}

fn serialized(options: &Options, function: &Function) -> Result<()> {
    options.serialize.iter().try_for_each(|name| {
        let argument = function.arguments.iter().find(|argument| argument.name == *name);
        let is_mutable = match argument.map(|argument| bare(&argument.syntax.ty)) {
            Some(ty) => matches!(ty, syn::Type::Reference(it) if it.mutability.is_some()),
            None => takes_mutable_self(function),
        };
        let problem = if options.key.is_some() {
            "`key` replaces the whole key; remove it or `serialize`"
        } else if options.skip.contains(name) {
            "this is both skipped and in the key; keep one"
        } else if name == "self" && options.self_key.is_some() {
            "`self_key` puts `self` in the key too; keep one"
        } else if is_mutable {
            "a hit would not repeat changes made through `&mut`; take `&`"
        } else {
            return Ok(());
        };
        refuse(name, problem)
    })
}

fn takes_mutable_self(function: &Function) -> bool {
    let kind = function.item.sig.receiver().map(|receiver| &receiver.kind);
    matches!(kind, Some(syn::ReceiverKind::Reference(_, _, Some(_))))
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
        if let Some(at) = Obstacles::of(&syntax.ty).opaque {
            if !options.skip.contains(name) {
                return refuse(
                    &at,
                    "each type gets its own cache, so it needs a name; make this a type parameter",
                );
            }
        }
    }
    Ok(())
}

fn starts_with(expr: &syn::Expr, name: &syn::Ident) -> bool {
    matches!(expr.to_token_stream().into_iter().next(), Some(TokenTree::Ident(first)) if first == *name)
}

fn receiver(options: &Options, function: &Function) -> Result<()> {
    let skip = options.skip.iter().find(|name| *name == "self");
    let serialized = options.serialize.iter().find(|name| *name == "self");
    let self_key = options.self_key.as_ref().map(|self_key| &self_key.name);
    let Some(receiver) = &function.receiver else {
        let misplaced = skip.or(self_key).or(serialized);
        return misplaced
            .map_or(Ok(()), |name| refuse(name, "this function has no `self`; remove this"));
    };
    let is_in_key = options.key.as_ref().is_some_and(|key| mentions_self(&key.value.expr));
    let owns_cache = options.cache.as_ref().is_some_and(mentions_self);
    let is_mutable = takes_mutable_self(function);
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
        (None, None) if !is_in_key && !owns_cache && serialized.is_none() => refuse(
            receiver,
            "say how `self` counts: `self_key` puts it in the key, `self_key: Type = self.field` \
             puts a part of it there, `cache = self.field` gives each instance its own cache, and \
             `skip(self)` shares results between instances",
        ),
        _ => Ok(()),
    }
}
