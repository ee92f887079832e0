use cache_memo::memoize;

#[memoize(policy = "lru", cost_by_load_time)]
fn ignored_by_the_policy(n: u64) -> u64 {
    n
}

#[memoize(cost = |_, _| 1, cost_by_load_time)]
fn two_costs(n: u64) -> u64 {
    n
}

fn main() {}
