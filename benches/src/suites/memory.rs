//! Heap bytes per entry, once a cache has turned over.

use anyhow::Result;
use cache_bench::contenders::{Contender, Extras, Key, Lru, NAMES, Ours, Quick};
use cache_bench::each_contender;
use cache_bench::workload::scatter;
use test_support::heap::growth_during;

use crate::table::{Table, progress};

/// None is near a power of two, which would flatter the tables that double.
const CAPACITIES: [usize; 5] = [20_000, 45_000, 100_000, 190_000, 400_000];

/// A key with a value of 256 bytes.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Wide(u64);

impl From<u64> for Wide {
    fn from(key: u64) -> Self {
        Self(key)
    }
}

impl Key for Wide {
    type Value = [u64; 32];

    fn value(&self) -> Self::Value {
        [self.0; 32]
    }

    fn weight(value: &Self::Value) -> u32 {
        u64::weight(&value[0])
    }
}

type Measure = fn(Extras) -> f64;

pub(crate) fn run() -> Result<()> {
    let title =
        "Heap bytes per entry after churn, averaged over capacities from 20,000 to 400,000.";
    let mut table = Table::new(title, &[&["entries"], &NAMES]);
    let all = each_contender!(measure::<u64>()).map(Some);
    let with_ttl = std::array::from_fn(|at| all[at].filter(|_| at == 0 || NAMES[at] == "moka"));
    let mut wide = [None; NAMES.len()];
    wide[0] = Some(measure::<Wide, Ours<Wide>>());
    wide[1] = Some(measure::<Wide, Quick<Wide>>());
    wide[NAMES.len() - 1] = Some(measure::<Wide, Lru<Wide>>());
    let rows = [
        ("u64 -> u64", Extras::NONE, all),
        ("u64 -> u64, with a TTL", Extras::TTL, with_ttl),
        ("u64 -> 256 bytes", Extras::NONE, wide),
    ];
    for (step, (entries, extras, measures)) in rows.into_iter().enumerate() {
        progress("memory", step, rows.len(), entries);
        // Each thread counts its own allocations.
        let cells = std::thread::scope(|scope| {
            let spawn = |measure: Measure| scope.spawn(move || format!("{:.0}", measure(extras)));
            let workers = measures.map(|measure| measure.map(spawn));
            workers.map(|it| it.map(|it| it.join().expect("a contender panicked")))
        });
        table.row(&[&entries], cells.map(Option::unwrap_or_default));
    }
    Ok(table.print()?)
}

fn measure<K: Key + From<u64>, C: Contender<K>>() -> Measure {
    |extras| {
        let bytes = CAPACITIES.map(|capacity| churn::<K, C>(capacity, extras));
        bytes.iter().sum::<f64>() / bytes.len() as f64
    }
}

/// Three requests per entry of the capacity, drawn evenly from four times as many keys.
fn churn<K: Key + From<u64>, C: Contender<K>>(capacity: usize, extras: Extras) -> f64 {
    let mut rng = fastrand::Rng::with_seed(1);
    let (_, heap) = growth_during(|| {
        let cache = C::build(capacity, extras);
        for _ in 0..3 * capacity {
            cache.request(&scatter(rng.u64(..4 * capacity as u64)).into());
        }
        cache.settle();
        cache
    });
    heap.kept as f64 / C::room(capacity) as f64
}
