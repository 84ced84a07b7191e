//! Looks at paths that may lead onto a stuck drive, on threads that can be left behind.

use std::io;
use std::path::{Component, Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use crate::error::{Error, Result, fail};
use crate::node::resolve;

/// How long to wait for an answer that can be done without.
const BRIEFLY: Duration = Duration::from_secs(3);
/// How long to wait for one that cannot: enough for a drive to spin up.
const PATIENCE: Duration = Duration::from_secs(30);
/// The kernel's own limit on links followed in one path.
const MAX_SYMLINKS: usize = 40;

/// Asking again joins the lookup that is under way, so that a stuck path costs only one thread.
static UNDER_WAY: Mutex<Vec<Arc<Lookup>>> = Mutex::new(Vec::new());

struct Lookup {
    path: PathBuf,
    answer: Mutex<Answer>,
    ended: Condvar,
}

#[derive(Clone)]
enum Answer {
    /// With the links followed that have been read so far.
    Partial(PathBuf),
    Whole(PathBuf),
    Failed(Arc<io::Error>),
}

/// Resolves absolute `paths`, all at once. Where a drive does not answer, the links that lead onto
/// it are followed, and the rest of the path is taken as it is written.
pub(super) fn resolve_as_far_as_possible(paths: &[&Path]) -> Vec<Result<PathBuf>> {
    let lookups: Vec<_> = paths.iter().map(|path| Lookup::start(path)).collect();
    let deadline = Instant::now() + BRIEFLY;
    let finish = |(lookup, path): (io::Result<Arc<Lookup>>, &&Path)| match lookup
        .map_err(Error::on("find", path))?
        .wait(deadline)
    {
        Answer::Partial(found) => Ok(without_dots(&found)),
        Answer::Whole(found) => Ok(found),
        Answer::Failed(error) => fail!("cannot find {}: {error}", path.display()),
    };
    lookups.into_iter().zip(paths).map(finish).collect()
}

/// Resolves a place that a command is going to use, and fails if its drive does not answer.
pub(crate) fn resolve_in_time(path: &Path) -> Result<PathBuf> {
    let lookup = std::path::absolute(path).and_then(|path| Lookup::start(&path));
    let lookup = lookup.map_err(Error::on("find", path))?;
    match lookup.wait(Instant::now() + PATIENCE) {
        Answer::Whole(found) => Ok(found),
        Answer::Partial(_) => fail!(
            "the drive of {} has not answered for {} s; check it, or choose a place on another",
            path.display(),
            PATIENCE.as_secs()
        ),
        Answer::Failed(error) => fail!("cannot find {}: {error}", path.display()),
    }
}

/// Whether something other than a directory is at `path`. False if its drive does not answer.
pub(crate) fn is_known_not_to_be_a_directory(path: &Path) -> bool {
    let (sender, answer) = mpsc::channel();
    let path = path.to_owned();
    let look = move || sender.send(path.metadata().is_ok_and(|there| !there.is_dir()));
    std::thread::Builder::new().spawn(look).is_ok() && answer.recv_timeout(BRIEFLY) == Ok(true)
}

impl Lookup {
    fn start(path: &Path) -> io::Result<Arc<Self>> {
        let mut under_way = UNDER_WAY.lock();
        if let Some(lookup) = under_way.iter().find(|lookup| lookup.path == path) {
            return Ok(lookup.clone());
        }
        let lookup = Arc::new(Self {
            path: path.to_owned(),
            answer: Mutex::new(Answer::Partial(path.to_owned())),
            ended: Condvar::new(),
        });
        let running = lookup.clone();
        let thread = std::thread::Builder::new().name("lookup".into());
        thread.spawn(move || running.run())?;
        under_way.push(lookup.clone());
        Ok(lookup)
    }

    fn run(&self) {
        let mut so_far = self.path.clone();
        for _ in 0..MAX_SYMLINKS {
            let Some(further) = follow_first_link(&so_far) else {
                break;
            };
            so_far = further;
            *self.answer.lock() = Answer::Partial(so_far.clone());
        }
        let answer = match resolve(&self.path) {
            Ok(found) => Answer::Whole(found),
            Err(error) => Answer::Failed(Arc::new(error)),
        };
        UNDER_WAY.lock().retain(|other| other.path != self.path);
        *self.answer.lock() = answer;
        self.ended.notify_all();
    }

    fn wait(&self, deadline: Instant) -> Answer {
        let mut answer = self.answer.lock();
        let is_partial = |answer: &mut Answer| matches!(answer, Answer::Partial(_));
        self.ended
            .wait_while_until(&mut answer, is_partial, deadline);
        answer.clone()
    }
}

/// `None` if there is no link in `path`.
fn follow_first_link(path: &Path) -> Option<PathBuf> {
    let mut before = PathBuf::new();
    let mut components = path.components();
    while let Some(component) = components.next() {
        let here = without_dots(&before.join(component));
        if let Ok(target) = std::fs::read_link(&here) {
            return Some(
                before
                    .join(target)
                    .iter()
                    .chain(components.as_path())
                    .collect(),
            );
        }
        before = here;
    }
    None
}

fn without_dots(path: &Path) -> PathBuf {
    let mut plain = PathBuf::new();
    for component in path.components() {
        if component == Component::ParentDir {
            plain.pop();
        } else {
            plain.push(component);
        }
    }
    plain
}
