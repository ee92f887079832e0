//! A digest of what a function computes, which formatting and comments leave alone.
//!
//! It is stored with each result, so a change to how it is made ends every stored result that has no `version`.

use std::fmt::Write;

use proc_macro2::{Delimiter, Literal, Spacing, TokenStream, TokenTree};
use quote::{ToTokens, quote};
use syn::visit_mut::{self, VisitMut};
use syn::{Expr, Lit, Pat, ReturnType, Stmt, Type, parse_quote};
use xxhash_rust::xxh3::xxh3_64;

use crate::function::Function;
use crate::options::{Options, Typed};

/// The operators of several characters, each before those that it starts with.
const OPERATORS: &str =
    "<<= >>= ... ..= :: -> => == != <= >= && || << >> += -= *= /= %= ^= &= |= ..";

/// Covers the signature, the body, and the options that change what a result means.
pub(crate) fn of(options: &Options, function: &Function) -> u64 {
    let mut signature = function.item.sig.clone();
    let mut body = function.item.block.clone();
    Unformat.visit_signature_mut(&mut signature);
    Unformat.visit_block_mut(&mut body);
    // An option that is not given adds nothing, so a new kind of option ends no results.
    let given = meaningful(options)
        .into_iter()
        .filter_map(|(name, value)| value.map(|value| quote!(#name(#value))));
    xxh3_64(text_of(quote!(#signature #body #(#given)*), true).as_bytes())
}

fn meaningful(options: &Options) -> [(&'static str, Option<TokenStream>); 8] {
    let expression = |expr: &Expr| {
        let mut expr = expr.clone();
        Unformat.visit_expr_mut(&mut expr);
        expr.into_token_stream()
    };
    let typed = |Typed { ty, expr }: &Typed| expression(&parse_quote!((#expr) as #ty));
    let names = |names: &[syn::Ident]| {
        let mut names = names.to_vec();
        names.sort();
        (!names.is_empty()).then(|| quote!(#(#names)*))
    };
    let self_key = options.self_key.as_ref();
    [
        ("key", options.key.as_ref().map(|key| typed(&key.value))),
        ("self_key", self_key.map(|key| key.value.as_ref().map(typed).unwrap_or_default())),
        ("skip", names(&options.skip)),
        ("serialize", names(&options.serialize)),
        ("cache_if", options.cache_if.as_ref().map(expression)),
        ("result", options.result.as_ref().map(|result| result.value.to_token_stream())),
        ("tags", options.tags.as_ref().map(expression)),
        ("files", options.files.as_ref().map(expression)),
    ]
}

/// Undoes what rustfmt adds when a line grows. Commas at the end of a list are left to [`text_of`].
struct Unformat;

/// Takes the braces from around a lone expression.
fn unbrace(expr: &mut Expr) {
    let Expr::Block(braced) = expr else { return };
    if let ([], None, [Stmt::Expr(inner, None)]) =
        (&*braced.attrs, &braced.label, &*braced.block.stmts)
    {
        *expr = inner.clone();
    }
}

impl VisitMut for Unformat {
    fn visit_arm_mut(&mut self, arm: &mut syn::Arm) {
        visit_mut::visit_arm_mut(self, arm);
        unbrace(&mut arm.body);
        arm.comma.get_or_insert_default();
    }

    fn visit_expr_closure_mut(&mut self, closure: &mut syn::ExprClosure) {
        visit_mut::visit_expr_closure_mut(self, closure);
        if let ReturnType::Default = closure.output {
            unbrace(&mut closure.body);
        }
    }

    fn visit_block_mut(&mut self, block: &mut syn::Block) {
        visit_mut::visit_block_mut(self, block);
        if let Some(Stmt::Expr(Expr::Return(_) | Expr::Break(_) | Expr::Continue(_), semicolon)) =
            block.stmts.last_mut()
        {
            *semicolon = None;
        }
    }

    fn visit_pat_or_mut(&mut self, pattern: &mut syn::PatOr) {
        visit_mut::visit_pat_or_mut(self, pattern);
        pattern.leading_vert = None;
    }

    fn visit_where_clause_mut(&mut self, clause: &mut syn::WhereClause) {
        visit_mut::visit_where_clause_mut(self, clause);
        clause.predicates.pop_punct();
    }

    // Each tuple gains an item, so that `(a,)` differs from `(a)` by more than its comma.

    fn visit_expr_tuple_mut(&mut self, tuple: &mut syn::ExprTuple) {
        visit_mut::visit_expr_tuple_mut(self, tuple);
        tuple.elems.push(Expr::Verbatim(quote!(@)));
    }

    fn visit_type_tuple_mut(&mut self, tuple: &mut syn::TypeTuple) {
        visit_mut::visit_type_tuple_mut(self, tuple);
        tuple.elems.push(Type::Verbatim(quote!(@)));
    }

    fn visit_pat_tuple_mut(&mut self, tuple: &mut syn::PatTuple) {
        visit_mut::visit_pat_tuple_mut(self, tuple);
        tuple.elems.push(Pat::Verbatim(quote!(@)));
    }

    /// Rustfmt formats the arguments of a macro if they are expressions, as those of `vec!` are.
    fn visit_macro_mut(&mut self, call: &mut syn::Macro) {
        let tokens = &call.tokens;
        call.tokens = match syn::parse2::<Expr>(quote!([#tokens])) {
            Ok(mut list) => {
                self.visit_expr_mut(&mut list);
                list.into_token_stream()
            }
            Err(_) => Literal::string(&text_of(tokens.clone(), false)).into_token_stream(),
        };
    }
}

/// The tokens, each followed by a space. The compiler's own way of printing them changes between versions. If they
/// are not `parsed` as Rust, a comma in parentheses may make a tuple, and stays.
fn text_of(tokens: TokenStream, parsed: bool) -> String {
    let mut text = String::new();
    write_tokens(&mut text, tokens, parsed, true);
    text
}

fn write_tokens(text: &mut String, tokens: TokenStream, parsed: bool, drops_last_comma: bool) {
    let tokens: Vec<_> = tokens.into_iter().collect();
    let mut rest = &*tokens;
    while let [first, after @ ..] = rest {
        if let Some(after) = after_doc_comment(rest) {
            rest = after;
            continue;
        }
        let mut length = 1;
        match first {
            TokenTree::Group(group) => {
                let [open, close] = match group.delimiter() {
                    Delimiter::Parenthesis => ["( ", ") "],
                    Delimiter::Bracket => ["[ ", "] "],
                    Delimiter::Brace => ["{ ", "} "],
                    Delimiter::None => ["", ""],
                };
                text.push_str(open);
                write_tokens(text, group.stream(), parsed, parsed || open != "( ");
                text.push_str(close);
            }
            _ if is(first, ',')
                && after.first().map_or(drops_last_comma, |next| parsed && is(next, '>')) => {}
            TokenTree::Punct(_) => {
                let operator = operator_at(rest);
                length = operator.len();
                _ = write!(text, "{operator} ");
            }
            TokenTree::Ident(ident) => _ = write!(text, "{ident} "),
            TokenTree::Literal(literal) => match Lit::new(literal.clone()) {
                // By its value, since a string may be continued on a line that is indented anew.
                Lit::Str(it) => _ = write!(text, "\"{}:{} ", it.value().len(), it.value()),
                _ => _ = write!(text, "{literal} "),
            },
        }
        rest = &rest[length..];
    }
}

fn is(token: &TokenTree, character: char) -> bool {
    matches!(token, TokenTree::Punct(punct) if punct.as_char() == character)
}

/// A doc comment arrives as `#[doc = ".."]`, or with `#!`.
fn after_doc_comment(tokens: &[TokenTree]) -> Option<&[TokenTree]> {
    let (_, rest) = tokens.split_first().filter(|(first, _)| is(first, '#'))?;
    let rest = rest.split_first().filter(|(first, _)| is(first, '!')).map_or(rest, |it| it.1);
    let (TokenTree::Group(attribute), rest) = rest.split_first()? else { return None };
    let name = attribute.stream().into_iter().next()?;
    matches!(name, TokenTree::Ident(name) if name == "doc").then_some(rest)
}

/// Characters that touch are one token only if they make an operator: `&&` does, and `=-` does not.
fn operator_at(tokens: &[TokenTree]) -> String {
    let mut touching = String::new();
    for token in tokens.iter().take(3) {
        let TokenTree::Punct(punct) = token else { break };
        touching.push(punct.as_char());
        if punct.spacing() == Spacing::Alone {
            break;
        }
    }
    touching.truncate(OPERATORS.split(' ').find(|it| touching.starts_with(it)).map_or(1, str::len));
    touching
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn digest(options: &str, function: &str) -> u64 {
        let function = Function::parse(function.parse().unwrap()).unwrap();
        of(&syn::parse_str(options).unwrap(), &function)
    }

    fn of_body(body: &str) -> u64 {
        digest("", &format!("fn f(a: u8) -> u8 {{ {body} }}"))
    }

    #[test]
    fn comments_and_formatting_change_nothing() {
        for (one, other) in [
            ("let x=-a;x", "// Why.\n/** What. */ let x = /* how */ - a ;\n x"),
            ("struct S { x: u8 } a", "/// One.\nstruct S {\n/// Two.\nx: u8,\n} a"),
            (
                "g::<A<B<C>>>(a, [1], S { a }, (a, a))",
                "g::<A<B<C> >,>(a, [1,], S { a, }, (a, a,),)",
            ),
            ("g(a)", "g(\na,\n)"),
            (
                "match a { 1 | 2 => g(), _ => return 1 }",
                "match a { | 1 | 2 => { g() } _ => { return 1; } }",
            ),
            ("g(|x| x + 1)", "g(|x| {\nx + 1\n})"),
            ("vec![g(a),-1,|x| x]", "vec![g(a,), -1, |x| { x },]"),
            ("json!({\"a\":-1})", "json!({\n\"a\": -1,\n})"),
            ("\"one two\"", "\"one \\\n     two\""),
        ] {
            assert_eq!(of_body(one), of_body(other), "{one}");
        }
        assert_eq!(
            digest("", "fn f<T>(a: T) where T: Eq {}"),
            digest("", "/// Doc.\n#[inline] pub fn f<T,>(a: T,) where T: Eq, {\n//! Inner.\n}"),
        );
    }

    #[test]
    fn any_literal_or_operator_changes_it() {
        let bodies = "a & &b § a && b § a | b § a < -b § a << b § 1 § 2 § 1.0 § 1_u8 § 'a' § b'a' § \"a\" § b\"a\" § \
            \"a b\" § \"a  b\" § \"// a\" § (a) § (a,) § a § a; § (a + b) * c § a + b * c § g(a) § g((a,)) § \
            let (x) = a; § let (x,) = a; § a as (u8) § a as (u8,) § m!(a & &b) § m!(a && b) § m!(: a & &b) § \
            m!(: a && b) § m!(: (a)) § m!(: (a,)) § m!(a, > b) § m!(a > b) § |x| { g(x); } § |x| g(x) § \
            #[cfg(unix)] g(); § g(); § a..b § a..=b";
        let digests: BTreeSet<_> = bodies.split('§').map(of_body).collect();
        assert_eq!(digests.len(), bodies.split('§').count());
        assert_ne!(digest("", "fn f() -> u8 { g() }"), digest("", "fn f() -> u16 { g() }"));
    }

    #[test]
    fn only_options_that_change_what_a_result_means_change_it() {
        let with = |options| digest(options, "fn f(&self, a: u8, b: u8) {}");
        let options = "§ key: u8 = a § key: u8 = b § key: u16 = a § self_key § self_key: u8 = self.a § skip(a) § \
            skip(b) § serialize(a) § cache_if = g § result § result = false § tags = [a] § files = [a]";
        let digests: BTreeSet<_> = options.split('§').map(with).collect();
        assert_eq!(digests.len(), options.split('§').count());
        let limits = r#"max_entries = 1, ttl = "1h", store = s, max_staleness = "5s", helpers"#;
        assert_eq!(with(limits), with(""));
        assert_eq!(with("skip(a, b), tags = [a]"), with("tags = [a,], skip(b, a),"));
    }

    #[test]
    fn digests_stay_as_they_were_stored() {
        let function = r#"async fn f<'a, T: Eq>(a: &'a T, (b,): (u8,)) -> Vec<String> {
            match g(a).await? { Some(x) if x >= -1.5 => vec![format!("{x}")], _ => m!(a => |b| b && !c) }
        }"#;
        assert_eq!(
            digest("key: u8 = b, skip(a), result = false", function),
            4_171_083_367_461_742_183
        );
    }
}
