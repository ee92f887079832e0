use std::path::Path;

use cache_memo::memoize;

#[memoize(files = path, helpers = false)]
fn exists(path: &Path) -> bool {
    path.exists()
}

fn main() {}
