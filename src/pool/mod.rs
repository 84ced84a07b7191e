//! A pool put together: its store, its healer and its filesystem.

mod extract;
mod file;
mod nodes;
mod rewire;
mod settings;
mod spec;

use std::sync::Arc;

pub(crate) use extract::{Extracted, extract};
pub(crate) use nodes::NodeSpec;
pub(crate) use settings::{SETTING_KEYS, Settings, parse_scheme};
pub(crate) use spec::{PoolSpec, Shape};

use crate::code::Code;
use crate::error::{Error, Result};
use crate::fs::{Credentials, Fs, FsOptions};
use crate::heal::{Healer, Health, Ledger, Repair};
use crate::meta::Meta;
use crate::node::{Access, PoolId};
use crate::store::{Environment, Found, Store, StoreError};

#[derive(Clone, Copy, Debug)]
pub(crate) struct OpenOptions {
    pub access: Access,
    /// Accept an older state if the newest cannot be read.
    pub rollback: bool,
    pub fs: FsOptions,
}

impl OpenOptions {
    pub fn new(access: Access) -> Self {
        Self {
            access,
            rollback: false,
            fs: FsOptions::default(),
        }
    }
}

pub(crate) struct Pool {
    pub store: Arc<Store>,
    pub healer: Healer,
    pub fs: Arc<Fs>,
}

impl Pool {
    /// Creates a pool, owned by whoever runs this.
    pub fn init(spec: &PoolSpec, shape: Shape) -> Result<Self> {
        let (code, nodes) = spec.plan_new(shape)?;
        let mut id = [0; 16];
        rustix::rand::getrandom(&mut id, rustix::rand::GetRandomFlags::empty())
            .map_err(std::io::Error::from)?;
        // Otherwise it would be made along with the first node, and be as private.
        if let Some(directory) = nodes
            .first()
            .and_then(|node| node.directory()?.parent())
            .filter(|parent| *parent == spec.path)
        {
            std::fs::create_dir_all(directory).map_err(Error::on("create", directory))?;
        }
        Self::create(&spec.environment(&nodes)?, PoolId(id), code)
    }

    pub fn create(environment: &Environment, id: PoolId, code: Code) -> Result<Self> {
        Store::create(environment, id, code)?;
        let pool = Self::start(
            Store::find(environment, Access::Own)?,
            OpenOptions::new(Access::Own),
        )?;
        pool.close()?;
        Ok(pool)
    }

    pub fn open(spec: &PoolSpec, options: OpenOptions) -> Result<Self> {
        Self::start(find(spec, options.access)?, options)
    }

    /// Opens the pool so that nothing can be written to it, not even an access time.
    pub fn open_to_look(spec: &PoolSpec, rollback: bool) -> Result<Self> {
        let fs = FsOptions {
            read_only: true,
            ..FsOptions::default()
        };
        Self::open(
            spec,
            OpenOptions {
                access: Access::Look,
                rollback,
                fs,
            },
        )
    }

    pub fn start(found: Found, options: OpenOptions) -> Result<Self> {
        let replay = found.recover(options.rollback)?;
        let store = found.store().clone();
        let fs = Arc::new(Fs::new(Meta::open(store.clone(), replay)?, options.fs));
        let healer = Healer::new(store.clone());
        // Only now that all has been read may anything be written.
        found.start();
        if options.access == Access::Own {
            let (uid, gid) = (
                rustix::process::geteuid().as_raw(),
                rustix::process::getegid().as_raw(),
            );
            fs.ensure_root(Credentials { uid, gid })?;
        }
        Ok(Self { store, healer, fs })
    }

    /// Makes everything durable. The pool is released when it is dropped.
    pub fn close(&self) -> Result<()> {
        let closed = self.fs.close();
        self.healer.stop();
        Ok(closed?)
    }

    /// Whether there is no trace of a pool at `spec`.
    pub fn is_absent(spec: &PoolSpec) -> Result<bool> {
        let nodes = spec.candidates()?;
        Ok(matches!(
            Store::count_nodes(&spec.environment(&nodes)?),
            Err(StoreError::NoPool)
        ))
    }

    /// How a pool that nobody has open is. Works however many nodes are gone.
    pub fn health_at_rest(spec: &PoolSpec) -> Result<Health> {
        let found = find(spec, Access::Look)?;
        let replay = found.recover(false).map_err(Into::into);
        let opened = replay.and_then(|replay| Meta::open(found.store().clone(), replay));
        let problem = opened.err().map(|error| error.to_string());
        let healer = Healer::new(found.store().clone());
        found.start();
        Ok(healer.health(problem))
    }

    pub fn repairs_at_rest(spec: &PoolSpec) -> Result<Vec<Repair>> {
        Ok(Ledger::load(find(spec, Access::Look)?.store().clone()).repairs())
    }
}

fn find(spec: &PoolSpec, access: Access) -> Result<Found> {
    let found = Store::find(&spec.environment(&spec.nodes()?)?, access)
        .map_err(|error| spec.explain(error))?;
    let geometry = &found.store().geometry;
    spec.check_shape(geometry.data(), geometry.parity())?;
    Ok(found)
}
