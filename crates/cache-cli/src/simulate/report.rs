//! The results as tables, JSON or a chart.

use std::io::Write;

use anyhow::Result;
use serde_json::{Map, Value, json};

use super::replay::Tally;
use crate::chart::Chart;
use crate::output::Output;
use crate::trace::{Amounts, Trace};

/// The name of the last column, unless the limits are in bytes.
pub(super) const OPTIMUM: &str = "optimum";

pub(super) struct Results<'a> {
    pub(super) trace: &'a Trace,
    pub(super) amounts: &'a Amounts,
    pub(super) sizes: Vec<usize>,
    pub(super) names: Vec<String>,
    /// For each size, for each name.
    pub(super) hits: Vec<Tally>,
}

/// A share of the log that hits account for.
struct Measure<'a> {
    title: &'static str,
    field: &'static str,
    of: fn(&Tally) -> f64,
    total: f64,
    names: &'a [String],
}

impl Measure<'_> {
    fn ratios<'a>(&'a self, hits: &'a [Tally]) -> impl Iterator<Item = f64> + 'a {
        let ratio = |hits| if self.total > 0.0 { (self.of)(hits) / self.total } else { 0.0 };
        hits[..self.names.len()].iter().map(ratio)
    }
}

impl Results<'_> {
    fn rows(&self) -> impl Iterator<Item = (usize, &[Tally])> + Clone {
        self.sizes.iter().copied().zip(self.hits.chunks(self.names.len()))
    }

    fn is_in_bytes(&self) -> bool {
        !self.amounts.sizes.is_empty()
    }

    /// The hit ratio first. The optimum is known only for that.
    fn measures(&self) -> Vec<Measure<'_>> {
        let all = Tally::of_all(self.trace, self.amounts);
        let policies = &self.names[..self.names.len() - usize::from(!self.is_in_bytes())];
        let measure = |title, field, of: fn(&Tally) -> f64, names| Measure {
            title,
            field,
            of,
            total: of(&all),
            names,
        };
        let mut measures =
            vec![measure("Hit ratio", "hit_ratio", |it| it.requests as f64, &*self.names)];
        if self.is_in_bytes() {
            measures.push(measure("Byte hit ratio", "byte_hit_ratio", |it| it.bytes, policies));
        }
        if !self.amounts.costs.is_empty() {
            measures.push(measure("Cost saved", "cost_saved_ratio", |it| it.cost, policies));
        }
        measures
    }

    pub(super) fn svg(&self, title: &str) -> Result<String> {
        let percent = |hits: Tally| 100.0 * hits.requests as f64 / self.trace.requests.len() as f64;
        let curve = |(column, name): (usize, &String)| {
            (name.clone(), self.rows().map(|(_, hits)| percent(hits[column])).collect())
        };
        let mut curves: Vec<(String, Vec<f64>)> =
            self.names.iter().enumerate().map(curve).collect();
        let (_, optimum) = curves.pop_if(|(name, _)| name == OPTIMUM).unwrap_or_default();
        let unit = if self.is_in_bytes() { "bytes in the cache" } else { "entries in the cache" };
        Chart { title, unit, sizes: &self.sizes, curves: &curves, optimum: &optimum }.svg()
    }

    fn json(&self) -> Value {
        let measures = self.measures();
        let by_name = |values: &mut dyn Iterator<Item = Value>| -> Map<_, _> {
            self.names.iter().cloned().zip(values).collect()
        };
        let row = |(size, hits): (usize, &[Tally])| {
            let counts = by_name(&mut hits.iter().map(|hits| hits.requests.into()));
            let mut row = json!({ "size": size, "hits": counts });
            for measure in &measures {
                row[measure.field] = by_name(&mut measure.ratios(hits).map(Value::from)).into();
            }
            row
        };
        let rows: Vec<_> = self.rows().map(row).collect();
        json!({ "requests": self.trace.requests.len(), "distinct_keys": self.trace.distinct, "results": rows })
    }

    pub(super) fn print(&self, out: &mut Output) -> Result<()> {
        if out.is_json {
            return Ok(out.json(&self.json())?);
        }
        let (requests, distinct) = (self.trace.requests.len(), self.trace.distinct);
        for (at, measure) in self.measures().iter().enumerate() {
            match at {
                0 => writeln!(
                    out,
                    "{} in percent: {requests} requests for {distinct} distinct keys\n",
                    measure.title
                )?,
                _ => writeln!(out, "\n{} in percent\n", measure.title)?,
            }
            let unit = if self.is_in_bytes() { "bytes" } else { "size" };
            let header: Vec<_> =
                std::iter::once(unit).chain(measure.names.iter().map(String::as_str)).collect();
            let row = |(size, hits): (usize, &[Tally])| {
                let ratios = measure.ratios(hits).map(|ratio| format!("{:.2}", 100.0 * ratio));
                std::iter::once(size.to_string()).chain(ratios).collect()
            };
            out.table(&header, &header, self.rows().map(row))?;
        }
        Ok(())
    }
}
