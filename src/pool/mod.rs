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

use std::sync::Arc;
use std::time::Duration;

pub(crate) use extract::{Extracted, extract};
pub(crate) use nodes::{NodeSpec, check_open_files};
pub(crate) use paths::{is_known_not_to_be_a_directory, resolve_in_time};
pub(crate) use settings::{SETTING_KEYS, Settings, parse_scheme};
pub(crate) use spec::{Dimensions, PoolSpec};

use crate::code::{Code, Strategy};
use crate::content::Content;
use crate::error::{Error, Result};
use crate::format::PoolId;
use crate::fs::{Credentials, Fs, FsOptions};
use crate::heal::{Healer, Health, Ledger, Repair};
use crate::log::{Audit, IfUnreadable, Log, OpeningLog, Replay};
use crate::membership::{self, Depth, Environment, OpenError};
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
    pub fs: FsOptions,
}

impl OpenOptions {
    pub fn new(access: Access) -> Self {
        Self {
            access,
            if_unreadable: IfUnreadable::Fail,
            fs: FsOptions::default(),
        }
    }
}

pub(crate) struct Pool {
    pub log: Arc<Log>,
    pub healer: Healer,
    pub content: Arc<Content>,
    pub fs: Arc<Fs>,
    pub tasks: Tasks,
}

impl Pool {
    /// Creates a pool, owned by whoever runs this.
    pub fn init(spec: &PoolSpec, dimensions: Dimensions) -> Result<Self> {
        let (code, nodes) = spec.plan_new(dimensions)?;
        // Otherwise it would be made along with the first node, and be as private.
        if let Some(directory) = nodes
            .first()
            .and_then(|node| node.directory()?.parent())
            .filter(|parent| *parent == spec.path)
        {
            std::fs::create_dir_all(directory).map_err(Error::on("create", directory))?;
        }
        Self::create(&spec.environment(&nodes)?, PoolId(random()?), code)
    }

    pub fn create(environment: &Environment, id: PoolId, code: Code) -> Result<Self> {
        membership::create(environment, id, &code)?;
        let opening = OpeningLog::find(environment, Access::Own)?;
        let pool = Self::start(opening, OpenOptions::new(Access::Own))?;
        pool.close()?;
        Ok(pool)
    }

    pub fn open(spec: &PoolSpec, options: OpenOptions) -> Result<Self> {
        Self::start(find(spec, options.access)?, options)
    }

    /// Opens the pool so that nothing can be written to it, not even an access time.
    pub fn open_to_read(spec: &PoolSpec, if_unreadable: IfUnreadable) -> Result<Self> {
        let mut options = OpenOptions::new(Access::Read);
        options.if_unreadable = if_unreadable;
        options.fs.read_only = true;
        Self::open(spec, options)
    }

    pub fn start(opening: OpeningLog, options: OpenOptions) -> Result<Self> {
        let replay = opening.recover(options.if_unreadable)?;
        let pool = Self::assemble(opening, replay, options.fs)?;
        if options.access == Access::Own {
            if let Some(problem) = pool.healer.ledger.problem() {
                log::error!("{problem}");
            }
            pool.fs.ensure_root(Credentials {
                uid: rustix::process::geteuid().as_raw(),
                gid: rustix::process::getegid().as_raw(),
            })?;
        }
        Ok(pool)
    }

    /// Builds the layers on a log that has been recovered, and takes it into use.
    pub fn assemble(opening: OpeningLog, replay: Replay, options: FsOptions) -> Result<Self> {
        let log = opening.log().clone();
        let content = Arc::new(Content::open(log.clone(), replay)?);
        let healer = Healer::new(log.clone());
        // Only now that all has been read may anything be written.
        opening.start();
        Ok(Self {
            fs: Arc::new(Fs::new(content.clone(), log.clock.clone(), options)),
            tasks: Tasks::new(log.clock.clone()),
            content,
            healer,
            log,
        })
    }

    /// Makes everything durable. The pool is released when it is dropped.
    pub fn close(&self) -> Result<()> {
        self.healer.note_progress();
        let closed = self.fs.close();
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
        let Ok(_) = self.run(&mut self.healer.task(strategy), proceed);
    }

    /// Whether there is no trace of a pool at `spec`.
    pub fn is_absent(spec: &PoolSpec) -> Result<bool> {
        let environment = spec.environment(&spec.candidates()?)?;
        let listed = membership::list_nodes(&environment);
        Ok(matches!(listed, Err(OpenError::NoPool)))
    }

    /// How a pool that nobody has open is. Works however many nodes are gone.
    pub fn health_at_rest(spec: &PoolSpec) -> Result<Health> {
        find(spec, Access::Read).map(Self::health_in)
    }

    pub fn health_in(opening: OpeningLog) -> Health {
        let log = opening.log().clone();
        let replay = opening.recover(IfUnreadable::Fail).map_err(Into::into);
        let opened = replay.and_then(|replay| Content::open(log.clone(), replay));
        let problem = opened.err().map(|error| error.to_string());
        let tasks = Tasks::new(log.clock.clone());
        let healer = Healer::new(log);
        opening.start();
        Health::assess(&healer, &tasks, problem)
    }

    pub fn repairs_at_rest(spec: &PoolSpec) -> Result<Vec<Repair>> {
        Ok(Ledger::load(find(spec, Access::Read)?.log().clone()).repairs()?)
    }
}

fn random<const N: usize>() -> std::io::Result<[u8; N]> {
    let mut bytes = [0; N];
    rustix::rand::getrandom(&mut bytes, rustix::rand::GetRandomFlags::empty())?;
    Ok(bytes)
}

fn find(spec: &PoolSpec, access: Access) -> Result<OpeningLog> {
    let environment = spec.environment(&spec.nodes()?)?;
    let opening = OpeningLog::find(&environment, access).map_err(|error| spec.explain(error))?;
    (opening.log().membership.anchor).shape(|shape| spec.check_code(shape))?;
    Ok(opening)
}
