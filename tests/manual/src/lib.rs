//! Each page of the manual, as doctests that have only the facade to use.

#[cfg(doctest)]
mod pages {
    macro_rules! pages {
        ($($name:ident $path:literal)+) => {$(
            #[doc = include_str!(concat!("../../../", $path))]
            mod $name {}
        )+};
    }

    pages! {
        readme "README.md"
        api_responses "docs/api-responses.md"
        architecture "docs/architecture.md"
        benchmarks "docs/benchmarks.md"
        calls "docs/calls.md"
        compatibility "docs/compatibility.md"
        cli "docs/cli.md"
        files "docs/files.md"
        hit_ratio "docs/hit-ratio.md"
        invalidation "docs/invalidation.md"
        loading "docs/loading.md"
        memoization "docs/memoization.md"
        memory "docs/memory.md"
        monitoring "docs/monitoring.md"
        formats "docs/formats.md"
        migration "docs/migration.md"
        redis "docs/redis.md"
        testing_your_code "docs/testing-your-code.md"
        testing "docs/testing.md"
        tiers "docs/tiers.md"
        warm_starts "docs/warm-starts.md"
    }
}
