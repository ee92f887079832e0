//! The results as tables, JSON or a chart.

use std::io::Write;
use std::time::Duration;

use anyhow::Result;
use serde_json::{Map, Value, json};

use super::advice::Advice;
use super::options::name;
use super::replay::Tally;
use crate::chart::Chart;
use crate::output::{self, Output};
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
    pub(super) advice: Advice,
    /// With the advised policy and size, for each lifetime and last for none.
    pub(super) ttls: Vec<(Option<Duration>, Tally)>,
}

/// Says what was taken for the key.
pub(super) fn keys(amounts: &Amounts) -> String {
    let examples: Vec<_> =
        amounts.examples.iter().map(|key| format!("\"{}\"", output::escaped(key))).collect();
    format!("Keys: {}, such as {}", amounts.source, examples.join(", "))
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
        let Advice { policy, size, is_still_rising, .. } = self.advice;
        let advice =
            json!({ "policy": name(policy), "size": size, "still_rising": is_still_rising });
        let unit = if self.is_in_bytes() { "bytes" } else { "entries" };
        let mut json = json!({ "requests": self.trace.requests.len(), "distinct_keys": self.trace.distinct, "unit": unit, "results": rows, "advice": advice });
        if !self.ttls.is_empty() {
            let row = |(ttl, hits): &(Option<Duration>, Tally)| json!({ "ttl_seconds": ttl.map(|it| it.as_secs_f64()), "hits": hits.requests, "hit_ratio": self.share(hits) });
            json["ttls"] = self.ttls.iter().map(row).collect();
        }
        json
    }

    fn share(&self, hits: &Tally) -> f64 {
        hits.requests as f64 / self.trace.requests.len() as f64
    }

    fn advised_size(&self) -> String {
        if self.is_in_bytes() {
            output::size(self.advice.size as u64)
        } else {
            output::entries(self.advice.size)
        }
    }

    fn print_ttls(&self, out: &mut Output) -> Result<()> {
        let Some((_, unlimited)) = self.ttls.last() else { return Ok(()) };
        writeln!(
            out,
            "\nWhat a TTL costs, under {} with {}\n",
            name(self.advice.policy),
            self.advised_size()
        )?;
        let row = |(ttl, hits): &(Option<Duration>, Tally)| {
            let [ratio, lost] = [self.share(hits), self.share(unlimited) - self.share(hits)]
                .map(|it| format!("{:.2}", 100.0 * it));
            let ttl = ttl.map_or("none".into(), |ttl| humantime::format_duration(ttl).to_string());
            vec![ttl, ratio, lost, (self.trace.requests.len() - hits.requests).to_string()]
        };
        let header = ["ttl", "hit ratio", "points lost", "misses"];
        Ok(out.table(&header, &header, self.ttls.iter().map(row))?)
    }

    fn print_advice(&self, out: &mut Output) -> Result<()> {
        let Advice { policy, ratio, is_still_rising, .. } = self.advice;
        if self.trace.distinct == self.trace.requests.len() {
            return Ok(writeln!(out, "\nAdvice: no key comes twice, so no cache would help.")?);
        }
        let gain = if self.amounts.costs.iter().any(|&cost| cost > 0.0) {
            "cost saved"
        } else {
            "hit ratio"
        };
        let is_largest = self.sizes.last() == Some(&self.advice.size);
        let more = match (is_still_rising, is_largest) {
            (true, _) => {
                "That is the largest size tried, and more would still help: try larger --sizes."
            }
            (false, true) => {
                "That is nearly all that any cache could get from this log, so more memory buys little."
            }
            (false, false) => {
                "More memory buys little: under 1 point for each doubling, up to the largest size tried."
            }
        };
        let doubt = if !is_still_rising && is_largest && self.sizes.len() > 1 {
            "\nBut no smaller size came close, so a longer log, with more keys, may call for more."
        } else {
            ""
        };
        let (policy, size, percent) = (name(policy), self.advised_size(), 100.0 * ratio);
        Ok(writeln!(
            out,
            "\nAdvice: use the policy {policy} with {size}, for a {gain} of {percent:.1}%.\n{more}{doubt}"
        )?)
    }

    pub(super) fn print(&self, out: &mut Output) -> Result<()> {
        if out.is_json {
            return Ok(out.json(&self.json())?);
        }
        let (requests, distinct) = (self.trace.requests.len(), self.trace.distinct);
        writeln!(out, "{}\n", output::harmless(&keys(self.amounts)))?;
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
        self.print_ttls(out)?;
        self.print_advice(out)
    }
}
