//! A pool put together: its log, its healer and its filesystem.

#[cfg(test)]
mod check_tests;
mod edit;
mod extract;
mod file;
mod nodes;
mod paths;
mod rewire;
#[cfg(test)]
mod scale_tests;
mod schedule;
mod settings;
mod spec;
mod terminal;
mod unlock;

use std::sync::Arc;
use std::time::Duration;

pub(crate) use extract::{Extracted, extract};
pub(crate) use nodes::{NodeSpec, check_open_files};
pub(crate) use paths::{is_known_not_to_be_a_directory, resolve_in_time};
pub(crate) use settings::{SETTING_KEYS, Settings, parse_scheme};
pub(crate) use spec::{Dimensions, PoolSpec};
pub(crate) use unlock::{KEY_SETTINGS, KeySource, Keyring};

use crate::cipher::Cipher;
use crate::code::{Code, Strategy};
use crate::content::{Compression, Content};
use crate::error::{Error, Result};
use crate::format::{FrameTotals, PoolId, StoredKey};
use crate::fs::{Credentials, Fs, FsError, FsOptions};
use crate::heal::{Healer, Health, Ledger, Repair, Speed};
use crate::log::{Audit, IfUnreadable, Log, LogError, OpeningLog, Replay};
use crate::membership::{self, Depth, Environment, FenceReason, OpenError};
use crate::node::Access;
use crate::task::{Ending, Step, Task, Tasks};

/// How long a command rests when its task cannot go on just now.
const RETRY_AFTER: Duration = Duration::from_millis(100);
/// A long task takes back the nodes that were set aside on the way.
const POLL_EVERY: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug)]
pub(crate) struct OpenOptions {
    pub access: Access,
    pub if_unreadable: IfUnreadable,
    pub compression: Compression,
    pub fs: FsOptions,
}

impl OpenOptions {
    pub fn new(access: Access) -> Self {
        Self {
            access,
            if_unreadable: IfUnreadable::Fail,
            compression: Compression::Off,
            fs: FsOptions::default(),
        }
    }
}

/// What a command works on. In an encrypted pool, only the files take a key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reach {
    Nodes,
    Files,
}

pub(crate) struct Pool {
    pub log: Arc<Log>,
    pub healer: Healer,
    /// `None` while the log is locked.
    fs: Option<Arc<Fs>>,
    pub tasks: Tasks,
}

impl Pool {
    /// Creates a pool, owned by whoever runs this. It is encrypted if `spec` says where a key is.
    /// Returns it closed, and its keys, which save asking for one again.
    pub fn init(spec: &PoolSpec, dimensions: Dimensions) -> Result<(Self, Option<Keyring>)> {
        let (code, nodes) = spec.plan_new(dimensions)?;
        let id = PoolId(random()?);
        let keyring = (spec.key_source()?).map(|source| Keyring::generate(spec, id, source));
        let keyring = keyring.transpose()?;
        let with_cipher = |it: &Keyring| it.cipher().map(|cipher| (it.keys[0].clone(), cipher));
        let key = keyring.as_ref().map(with_cipher).transpose()?;
        // Otherwise it would be made along with the first node, and be as private.
        if let Some(directory) = nodes
            .first()
            .and_then(|node| node.directory()?.parent())
            .filter(|parent| *parent == spec.path)
        {
            std::fs::create_dir_all(directory).map_err(Error::on("create", directory))?;
        }
        let pool = Self::create(&spec.environment(&nodes)?, id, code, key)?;
        Ok((pool, keyring))
    }

    pub fn create(
        environment: &Environment,
        id: PoolId,
        code: Code,
        key: Option<(StoredKey, Cipher)>,
    ) -> Result<Self> {
        let (key, cipher) = key.unzip();
        membership::create(environment, id, &code, key)?;
        let opening = OpeningLog::find(environment, Access::Own, cipher)?;
        let pool = Self::start(opening, OpenOptions::new(Access::Own))?;
        pool.close()?;
        Ok(pool)
    }

    pub fn open(spec: &PoolSpec, reach: Reach, options: OpenOptions) -> Result<Self> {
        Self::start(find_for(spec, reach, options.access)?, options)
    }

    /// Likewise, for a pool that has just been created.
    pub fn open_with(
        spec: &PoolSpec,
        keys: Option<&Keyring>,
        options: OpenOptions,
    ) -> Result<Self> {
        Self::start(find(spec, options.access, keys)?, options)
    }

    /// Opens the pool so that nothing can be written to it, not even an access time.
    pub fn open_to_read(spec: &PoolSpec, if_unreadable: IfUnreadable) -> Result<Self> {
        let mut options = OpenOptions::new(Access::Read);
        options.if_unreadable = if_unreadable;
        options.fs.read_only = true;
        Self::open(spec, Reach::Files, options)
    }

    pub fn start(opening: OpeningLog, options: OpenOptions) -> Result<Self> {
        let replay = opening.recover(options.if_unreadable)?;
        let pool = Self::assemble(opening, replay, options)?;
        if options.access == Access::Own {
            if let Some(problem) = pool.healer.ledger.problem() {
                log::error!("{problem}");
            }
            let owner = Credentials {
                uid: rustix::process::geteuid().as_raw(),
                gid: rustix::process::getegid().as_raw(),
            };
            pool.fs.iter().try_for_each(|fs| fs.ensure_root(owner))?;
        }
        Ok(pool)
    }

    /// Builds the layers on a log that has been recovered, and takes it into use.
    pub fn assemble(opening: OpeningLog, replay: Replay, options: OpenOptions) -> Result<Self> {
        let log = opening.log().clone();
        let content = open_content(&log, replay, options.compression)?;
        let healer = Healer::new(log.clone());
        // Only now that all has been read may anything be written.
        opening.start();
        if log.membership.fenced_by() == Some(FenceReason::Raced) {
            return Err(OpenError::Raced.into());
        }
        let fs = content.map(|it| Fs::new(Arc::new(it), log.clock.clone(), options.fs));
        Ok(Self {
            fs: fs.map(Arc::new),
            tasks: Tasks::new(log.clock.clone()),
            healer,
            log,
        })
    }

    /// Fails if the pool is encrypted, and was opened without its key.
    pub fn fs(&self) -> Result<&Arc<Fs>> {
        Ok(self.fs.as_ref().ok_or(LogError::Locked)?)
    }

    #[cfg(any(test, feature = "shelf"))]
    pub fn unlocked(&self) -> &Fs {
        self.fs().expect("it was opened with its key")
    }

    /// Makes every change to a file durable, without waiting for any parity that it has been written without.
    pub fn commit(&self) -> Result<()> {
        let commit = |fs: &Arc<Fs>| fs.meta.sync().map_err(FsError::from);
        Ok(self.fs.iter().try_for_each(commit)?)
    }

    /// Returns once every change to a file is as safe as `fsync` would make it.
    pub fn sync(&self) -> Result<()> {
        self.commit()?;
        self.reach_write_quorum()
    }

    /// Runs the healer if need be, since only a mount has a thread for that, and not while it closes.
    fn reach_write_quorum(&self) -> Result<()> {
        let mut heal = self.healer.task(Strategy::Trace, Speed::Full);
        Ok(self.log.await_write_quorum(|| {
            let Ok(step) = self.tasks.step(&mut heal);
            if step == Step::Waiting {
                self.log.poll_nodes(Depth::Quick);
            }
            step
        })?)
    }

    /// Makes everything durable. The pool is released when it is dropped.
    pub fn close(&self) -> Result<()> {
        self.healer.note_progress();
        let closed = match &self.fs {
            Some(fs) => fs.close(),
            None if self.log.is_writable() => self.log.finish().map_err(Into::into),
            None => Ok(()),
        };
        if closed.is_ok()
            && let Err(error) = self.reach_write_quorum()
        {
            log::warn!("the last commit is on too few nodes until the pool is healed: {error}");
        }
        self.healer.stop();
        Ok(closed?)
    }

    /// As of the last poll of the nodes.
    pub fn health(&self) -> Health {
        Health::assess(&self.healer, &self.tasks, None)
    }

    /// Runs a task to its end, unless `proceed` says to stop.
    pub fn run<T: Task>(
        &self,
        task: &mut T,
        mut proceed: impl FnMut() -> bool,
    ) -> std::result::Result<Ending, T::Error> {
        self.run_by_steps(task, |_| proceed())
    }

    /// Likewise, and tells `proceed` what each step came to.
    pub fn run_by_steps<T: Task>(
        &self,
        task: &mut T,
        mut proceed: impl FnMut(Step) -> bool,
    ) -> std::result::Result<Ending, T::Error> {
        let clock = &self.log.clock;
        let mut polled_at = clock.uptime();
        self.tasks.run(task, |step| {
            if step == Step::Waiting {
                clock.sleep(RETRY_AFTER);
            }
            if step == Step::Waiting || clock.uptime() >= polled_at + POLL_EVERY {
                self.log.poll_nodes(Depth::Quick);
                polled_at = clock.uptime();
            }
            proceed(step)
        })
    }

    /// Checks every node's records, and that it has the shards that it should.
    pub fn audit(&self, proceed: impl FnMut() -> bool) {
        self.log.poll_nodes(Depth::Audit);
        let Ok(_) = self.run(&mut Audit(&self.log), proceed);
    }

    /// Heals all that can be healed, unless `proceed` says to stop.
    pub fn heal_all(&self, strategy: Strategy, mut proceed: impl FnMut() -> bool) {
        self.log.catalog.clear_stuck();
        self.audit(&mut proceed);
        let Ok(_) = self.run(&mut self.healer.task(strategy, Speed::Full), proceed);
    }

    /// Whether there is no trace of a pool at `spec`.
    pub fn is_absent(spec: &PoolSpec) -> Result<bool> {
        let environment = spec.environment(&spec.candidates()?)?;
        let listed = membership::identify_pool(&environment);
        Ok(matches!(listed, Err(OpenError::NoPool)))
    }

    /// How a pool that nobody has open is. Works however many nodes are gone.
    pub fn health_at_rest(spec: &PoolSpec) -> Result<(Health, Option<FrameTotals>)> {
        find_for(spec, Reach::Nodes, Access::Read).map(Self::health_in)
    }

    /// With what compression saves, if the metadata can be read.
    pub fn health_in(opening: OpeningLog) -> (Health, Option<FrameTotals>) {
        let log = opening.log().clone();
        let replay = opening.recover(IfUnreadable::Fail).map_err(Into::into);
        let opened = replay.and_then(|replay| open_content(&log, replay, Compression::Off));
        let problem = opened.as_ref().err().map(|error| error.to_string());
        let frames = opened.ok().flatten().map(|it| it.frame_totals());
        let tasks = Tasks::new(log.clock.clone());
        let healer = Healer::new(log);
        opening.start();
        (Health::assess(&healer, &tasks, problem), frames)
    }

    pub fn repairs_at_rest(spec: &PoolSpec) -> Result<Vec<Repair>> {
        Ok(Ledger::load(find(spec, Access::Read, None)?.log().clone()).repairs()?)
    }
}

/// `None` if the log is locked.
fn open_content(
    log: &Arc<Log>,
    replay: Replay,
    compression: Compression,
) -> Result<Option<Content>> {
    let open = || Content::open(log.clone(), replay, compression);
    Ok((!log.is_locked()).then(open).transpose()?)
}

fn random<const N: usize>() -> std::io::Result<[u8; N]> {
    let mut bytes = [0; N];
    rustix::rand::getrandom(&mut bytes, rustix::rand::GetRandomFlags::empty())?;
    Ok(bytes)
}

/// Unlocks an encrypted pool if that is needed, or a key is given on the command line.
fn find_for(spec: &PoolSpec, reach: Reach, access: Access) -> Result<OpeningLog> {
    let has_key = match reach {
        Reach::Nodes => spec.given_key.is_some(),
        Reach::Files => spec.key_source()?.is_some(),
    };
    // Servers must not be taken from a mount by someone who then has no key.
    let is_encrypted = || spec.identify().map(|it| it.anchor.shape.is_encrypted());
    if !(has_key || spec.takeover && is_encrypted()?) {
        let opening = find(spec, access, None)?;
        if reach == Reach::Nodes || !opening.log().is_locked() {
            return Ok(opening);
        }
        opening.log().pause().release_nodes();
    }
    find(spec, access, Some(&Keyring::open(spec)?))
}

fn find(spec: &PoolSpec, access: Access, keys: Option<&Keyring>) -> Result<OpeningLog> {
    let environment = spec.environment(&spec.nodes()?)?;
    let cipher = keys.map(Keyring::cipher).transpose()?;
    let opening = OpeningLog::find(&environment, access, cipher);
    let mut opening = opening.map_err(|error| spec.explain(error))?;
    keys.inspect(|keys| opening.expect_commit(keys.last_commit));
    (opening.log().membership.anchor).shape(|shape| spec.check_code(shape))?;
    Ok(opening)
}
