//! Gets a request to its pool, through the mount if there is one, and directly if not.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::child;
use super::progress::Bar;
use super::reach::Serving;
use crate::daemon::{
    Activity, Reply, Request, Service, SnapshotRequest, Status, Workers, list_snapshots,
};
use crate::error::{Error, Result, fail};
use crate::fuse;
use crate::log::IfUnreadable;
use crate::node::{Access, resolve};
use crate::pool::{KeySource, OpenOptions, Pool, PoolSpec};

#[derive(clap::Args)]
pub(super) struct Target {
    /// The pool's directory, its TOML file, or its mount point
    pool: PathBuf,
    /// A key of an encrypted pool, in place of the pool file's or of asking for one where it is needed
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
}

impl Target {
    /// The pool's own path, even if it was named by its mount point.
    pub fn path(&self) -> Result<PathBuf> {
        let path = resolve(&self.pool).map_err(Error::on("find", &self.pool))?;
        Ok(fuse::pool_mounted_at(&path).unwrap_or(path))
    }

    pub fn resolved(&self) -> Result<Self> {
        Ok(Self {
            pool: self.path()?,
            key_file: self.key_file.clone(),
        })
    }

    pub fn without_key(&self) -> Self {
        Self::at(&self.pool)
    }

    fn at(pool: &Path) -> Self {
        Self {
            pool: pool.into(),
            key_file: None,
        }
    }

    pub fn load(&self) -> Result<PoolSpec> {
        let mut spec = PoolSpec::load(&self.path()?)?;
        spec.given_key = self.key_file.clone().map(KeySource::File);
        Ok(spec)
    }

    /// For a command that reads the nodes itself: has the mount, if any, commit what it holds.
    pub fn commit_and_load(&self) -> Result<PoolSpec> {
        // A mount that cannot commit is just when the files are wanted out.
        drop(Serving::Pool(&self.path()?).tell(&Request::Sync));
        self.load()
    }

    /// Shows a progress bar while work that it asked for goes on.
    pub fn ask(&self, request: &Request) -> Result<Reply> {
        let path = self.path()?;
        let bar = (!matches!(request, Request::Status | Request::Repairs)).then(Bar::new);
        let report = |activity| {
            bar.iter().for_each(|bar| bar.follow(activity));
            !child::is_orphan()
        };
        let reply = match Serving::Pool(&path).connect() {
            Some(mut client) => client.send(request).and_then(|()| client.wait(report))?,
            None => Some(ask_at_rest(&self.load()?, request, report)?),
        };
        match reply {
            Some(Reply::Failed(message)) => fail!("{message}"),
            reply => reply.ok_or_else(unexpected),
        }
    }
}

/// The path under which the pool at `path` was mounted. Several files may list the same nodes.
pub(super) fn mounted_name(path: &Path) -> Result<PathBuf> {
    match Target::at(path).ask(&Request::Status)? {
        Reply::Status(status) if status.pool != path.display().to_string() => {
            Ok(status.pool.into())
        }
        // The status has the path as text, which loses bytes that are not UTF-8.
        _ => Ok(path.into()),
    }
}

fn ask_at_rest(
    spec: &PoolSpec,
    request: &Request,
    report: impl FnMut(Option<Activity>) -> bool,
) -> Result<Reply> {
    match request {
        Request::Status => {
            let (health, frames) = Pool::health_at_rest(spec)?;
            return Ok(Reply::Status(Status::at_rest(spec, health, frames)));
        }
        Request::Repairs => return Pool::repairs_at_rest(spec).map(Reply::Repairs),
        Request::Snapshot(SnapshotRequest::List) => {
            let pool = Pool::open_to_read(spec, IfUnreadable::Fail)?;
            return list_snapshots(&pool).map(Reply::Snapshots);
        }
        _ => {}
    }
    child::note_locking();
    let mut options = OpenOptions::new(Access::Own);
    options.compression = spec.settings.compression;
    let pool = Pool::open(spec, request.reach(), options)?;
    let service = Arc::new(Service::new(pool, spec, None));
    let workers = Workers::for_command(&service)?;
    let reply = if child::is_orphan() {
        Reply::Failed("it was stopped before it had begun; run it again".into())
    } else {
        service.handle(request, report)
    };
    workers.stop(|| ()).map(|()| reply)
}

pub(super) fn unexpected() -> Error {
    Error::Message(
        "the mount gave an answer that does not fit; mount again with this version of mendfs"
            .into(),
    )
}
