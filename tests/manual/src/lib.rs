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
        architecture "docs/architecture.md"
        benchmarks "docs/benchmarks.md"
        calls "docs/calls.md"
        compatibility "docs/compatibility.md"
        cli "docs/cli.md"
        invalidation "docs/invalidation.md"
        loading "docs/loading.md"
        memoization "docs/memoization.md"
        formats "docs/formats.md"
        migration "docs/migration.md"
        testing "docs/testing.md"
        tiers "docs/tiers.md"
        warm_starts "docs/warm-starts.md"
    }
}
