//! Reads what is between the attribute's parentheses.

use proc_macro2::{Span, TokenStream};
use syn::ext::IdentExt;
use syn::parse::{Parse, ParseStream};
use syn::{Error, Expr, Ident, LitBool, LitStr, Path, Result, Token, Type, parenthesized};

const POLICIES: [&str; 8] = ["Adaptive", "Lru", "Fifo", "Lifo", "Mru", "Lfu", "Random", "Worth"];
const OPTIONS: &str = "max_entries, max_bytes, unbounded, max_weight, weigher, policy, cost, \
    cost_by_load_time, ttl, ttl_jitter, time_to_idle, refresh_after, stale_while_refresh, \
    stale_on_error, housekeeping, load_wait, share_errors, timeout, on_timeout, soft_timeout, \
    retry_after, background_refresh, max_concurrent_loads, \
    stats, skip, serialize, key, files, cache_if, tags, cache, store, version, max_staleness, \
    invalidate_others, serve_when_cut_off, self_key, associated, helpers, result, crate";

/// An option's value, with its name as the user wrote it, for errors to point at.
pub(crate) struct Named<T> {
    pub(crate) name: Ident,
    pub(crate) value: T,
}

/// The argument of a call on the cache's builder.
pub(crate) enum Setting {
    Nothing,
    Flag(bool),
    Duration(std::time::Duration),
    Never,
    Policy(Ident),
    Expr(Expr),
}

/// `Type = expression`
pub(crate) struct Typed {
    pub(crate) ty: Type,
    pub(crate) expr: Expr,
}

#[derive(Default)]
pub(crate) struct Options {
    /// Each is named after the builder's method.
    pub(crate) settings: Vec<Named<Setting>>,
    /// Any of these makes the body run in the background. All but `background_refresh` are named after a
    /// method of the loading cache's builder.
    pub(crate) background: Vec<Named<Setting>>,
    /// Each is named after a method of the tiers' builder.
    pub(crate) tiers: Vec<Named<Setting>>,
    pub(crate) on_timeout: Option<Named<Expr>>,
    pub(crate) share_errors: Option<Ident>,
    pub(crate) weigher: Option<Named<Expr>>,
    pub(crate) skip: Vec<Ident>,
    pub(crate) serialize: Vec<Ident>,
    pub(crate) files: Option<Expr>,
    pub(crate) key: Option<Named<Typed>>,
    pub(crate) self_key: Option<Named<Option<Typed>>>,
    pub(crate) cache_if: Option<Expr>,
    pub(crate) tags: Option<Expr>,
    pub(crate) cache: Option<Expr>,
    pub(crate) stores: Vec<Named<Expr>>,
    pub(crate) version: Option<Named<Expr>>,
    pub(crate) associated: bool,
    pub(crate) helpers: Option<bool>,
    pub(crate) result: Option<Named<bool>>,
    pub(crate) krate: Option<Path>,
}

impl Options {
    pub(crate) fn setting(&self, name: &str) -> Option<&Named<Setting>> {
        self.settings.iter().chain(&self.background).find(|setting| setting.name == name)
    }

    fn parse_one(&mut self, name: Ident, input: ParseStream<'_>) -> Result<()> {
        let setting = match name.to_string().as_str() {
            "max_entries" | "max_bytes" | "max_weight" => {
                Setting::Expr(value(&name, "1_000", input)?)
            }
            "unbounded" | "cost_by_load_time" => Setting::Nothing,
            "cost" => Setting::Expr(value(&name, "|key, value| 1", input)?),
            "stats" => Setting::Flag(flag(input)?),
            "policy" => policy(value(&name, "\"lru\"", input)?)?,
            "ttl" | "time_to_idle" => duration(value(&name, "\"5m\"", input)?, true)?,
            "ttl_jitter" => jitter(value(&name, "0.1", input)?)?,
            "refresh_after"
            | "stale_while_refresh"
            | "stale_on_error"
            | "housekeeping"
            | "load_wait" => duration(value(&name, "\"5m\"", input)?, false)?,
            _ => return self.parse_background(name, input),
        };
        self.settings.push(Named { name, value: setting });
        Ok(())
    }

    fn parse_background(&mut self, name: Ident, input: ParseStream<'_>) -> Result<()> {
        let setting = match name.to_string().as_str() {
            "timeout" | "soft_timeout" | "retry_after" => {
                duration(value(&name, "\"2s\"", input)?, false)?
            }
            "max_concurrent_loads" => Setting::Expr(value(&name, "64", input)?),
            "background_refresh" => Setting::Nothing,
            _ => return self.parse_tiers(name, input),
        };
        self.background.push(Named { name, value: setting });
        Ok(())
    }

    fn parse_tiers(&mut self, name: Ident, input: ParseStream<'_>) -> Result<()> {
        let setting = match name.to_string().as_str() {
            "max_staleness" => Some(duration(value(&name, "\"5s\"", input)?, true)?),
            "invalidate_others" => flag(input)?.then_some(Setting::Nothing),
            "serve_when_cut_off" => Some(Setting::Flag(flag(input)?)),
            _ => return self.parse_other(name, input),
        };
        self.tiers.extend(setting.map(|value| Named { name, value }));
        Ok(())
    }

    fn parse_other(&mut self, name: Ident, input: ParseStream<'_>) -> Result<()> {
        match name.to_string().as_str() {
            "weigher" => {
                self.weigher = Some(Named { value: value(&name, "|key, value| 1", input)?, name });
            }
            "on_timeout" => {
                self.on_timeout = Some(Named { value: value(&name, "Err(..)", input)?, name });
            }
            "share_errors" => self.share_errors = flag(input)?.then_some(name),
            "skip" => self.skip = argument_names(&name, input)?,
            "serialize" => self.serialize = argument_names(&name, input)?,
            "files" => self.files = Some(value(&name, "[path]", input)?),
            "key" => self.key = Some(Named { value: typed(&name, input)?, name }),
            "self_key" => {
                let is_bare = input.is_empty() || input.peek(Token![,]);
                let value = (!is_bare).then(|| typed(&name, input)).transpose()?;
                self.self_key = Some(Named { name, value });
            }
            "cache_if" => self.cache_if = Some(value(&name, "|value| true", input)?),
            "tags" => self.tags = Some(value(&name, "[\"prices\"]", input)?),
            "cache" => self.cache = Some(value(&name, "self.cache", input)?),
            "store" => self
                .stores
                .push(Named { value: value(&name, "DiskCache::open(dir)", input)?, name }),
            "version" => self.version = Some(Named { value: value(&name, "2", input)?, name }),
            "associated" => self.associated = flag(input)?,
            "helpers" => self.helpers = Some(flag(input)?),
            "result" => self.result = Some(Named { name, value: flag(input)? }),
            "crate" => self.krate = Some(value(&name, "cache_memo", input)?),
            _ => {
                let message = format!("unknown option `{name}`; the options are {OPTIONS}");
                return Err(Error::new(name.span(), message));
            }
        }
        Ok(())
    }
}

impl Parse for Options {
    fn parse(input: ParseStream<'_>) -> Result<Self> {
        let (mut options, mut seen) = (Self::default(), Vec::new());
        while !input.is_empty() {
            let name = Ident::parse_any(input).map_err(|error| {
                Error::new(error.span(), "expected an option, such as `max_entries = 1_000`")
            })?;
            if seen.contains(&name) && name != "store" {
                return Err(Error::new(name.span(), format!("`{name}` is given twice; keep one")));
            }
            seen.push(name.clone());
            options.parse_one(name, input)?;
            if !input.is_empty() {
                input.parse::<Token![,]>()?;
            }
        }
        Ok(options)
    }
}

fn value<T: Parse>(name: &Ident, example: &str, input: ParseStream<'_>) -> Result<T> {
    match input.parse::<Option<Token![=]>>()? {
        Some(_) => input.parse(),
        None => {
            Err(Error::new(name.span(), format!("`{name}` needs a value: `{name} = {example}`")))
        }
    }
}

fn flag(input: ParseStream<'_>) -> Result<bool> {
    match input.parse::<Option<Token![=]>>()? {
        Some(_) => Ok(input.parse::<LitBool>()?.value),
        None => Ok(true),
    }
}

fn typed(name: &Ident, input: ParseStream<'_>) -> Result<Typed> {
    if input.parse::<Option<Token![:]>>()?.is_none() {
        let message = format!("give the key's type, as in `let`: `{name}: u64 = expression`");
        return Err(Error::new(name.span(), message));
    }
    let ty = input.parse()?;
    input.parse::<Token![=]>()?;
    Ok(Typed { ty, expr: input.parse()? })
}

fn argument_names(name: &Ident, input: ParseStream<'_>) -> Result<Vec<Ident>> {
    if !input.peek(syn::token::Paren) {
        let message = format!("list the arguments in parentheses: `{name}(a, b)`");
        return Err(Error::new(name.span(), message));
    }
    let list;
    parenthesized!(list in input);
    Ok(list.parse_terminated(Ident::parse_any, Token![,])?.into_iter().collect())
}

fn tokens_of(expr: &Expr) -> TokenStream {
    quote::quote!(#expr)
}

fn policy(expr: Expr) -> Result<Setting> {
    let named = |text: &str, span: Span| {
        let name = POLICIES.iter().find(|name| name.eq_ignore_ascii_case(text))?;
        Some(Setting::Policy(Ident::new(name, span)))
    };
    if let Ok(text) = syn::parse2::<LitStr>(tokens_of(&expr)) {
        let all = POLICIES.join(", ").to_lowercase();
        let unknown = || Error::new(text.span(), format!("unknown policy; choose from {all}"));
        return named(&text.value(), text.span()).ok_or_else(unknown);
    }
    let bare = syn::parse2::<Ident>(tokens_of(&expr)).ok();
    Ok(bare.and_then(|name| named(&name.to_string(), name.span())).unwrap_or(Setting::Expr(expr)))
}

fn jitter(expr: Expr) -> Result<Setting> {
    let text = tokens_of(&expr).to_string().replace([' ', '_'], "");
    let is_text = syn::parse2::<LitStr>(tokens_of(&expr)).is_ok();
    if is_text || text.parse().is_ok_and(|share: f64| !(0.0..=1.0).contains(&share)) {
        return Err(Error::new_spanned(
            expr,
            "this is a share of the TTL; write a number from 0.0 to 1.0",
        ));
    }
    Ok(Setting::Expr(expr))
}

fn duration(expr: Expr, may_be_never: bool) -> Result<Setting> {
    let Ok(literal) = syn::parse2::<syn::Lit>(tokens_of(&expr)) else {
        return Ok(Setting::Expr(expr));
    };
    let refuse = |problem: &dyn std::fmt::Display| {
        let advice = "write a duration such as \"250ms\", \"5m\" or \"1h 30m\"";
        Error::new(literal.span(), format!("{problem}; {advice}"))
    };
    let syn::Lit::Str(text) = &literal else { return Err(refuse(&"this has no unit")) };
    let text = text.value();
    if may_be_never && text == "never" {
        return Ok(Setting::Never);
    }
    if text.split(|c: char| !c.is_alphabetic()).any(|unit| unit == "M") {
        return Err(refuse(&"`M` could mean minutes or months"));
    }
    humantime::parse_duration(&text)
        .map(Setting::Duration)
        .map_err(|_| refuse(&"this is not a duration"))
}
