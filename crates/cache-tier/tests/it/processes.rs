//! Saves by other processes.

use cache_tier::{Cache, Persist};
use serde::{Deserialize, Serialize, Serializer};
use tempfile::TempDir;
use test_support::{Child, child_role, listen, say};

/// In a child, the value `true` holds up the save until the parent lets it go on.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(transparent)]
struct Pausing(bool);

impl Serialize for Pausing {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        static PAUSE: std::sync::Once = std::sync::Once::new();
        if self.0 {
            PAUSE.call_once(|| {
                say("saving");
                listen();
            });
        }
        serializer.serialize_bool(self.0)
    }
}

fn holding(value: bool) -> Cache<u8, Pausing> {
    let cache = Cache::new(1);
    cache.insert(0, Pausing(value));
    cache
}

#[test]
#[ignore = "the other tests run it as a child process"]
fn child() {
    let Some((_, _, path)) = child_role() else { return };
    say(holding(true).save(path).is_ok());
}

#[test]
fn a_killed_save_leaves_the_old_file_and_the_next_save_clears_up_after_it_alone() {
    let dir = TempDir::new().unwrap();
    let (path, files) = (dir.path().join("saved"), || dir.path().read_dir().unwrap().count());
    let restored = || {
        let cache = Cache::<u8, Pausing>::new(1);
        cache.restore(&path).map(|_| cache.get(&0)).unwrap()
    };
    holding(false).save(&path).unwrap();
    let [killed, mut running] = [(); 2].map(|()| {
        let mut child = Child::spawn("save", &path);
        assert_eq!(child.hear(), "saving");
        child
    });
    drop(killed);
    assert_eq!((restored(), files()), (Some(Pausing(false)), 3));

    holding(false).save(&path).unwrap();
    assert_eq!(files(), 2);
    running.tell();
    assert_eq!(running.hear(), "true");
    assert_eq!((restored(), files()), (Some(Pausing(true)), 1));
}
