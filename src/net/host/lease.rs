//! Who may write. At most one session owns the directory, and it has the lease while it keeps
//! talking.
//!
//! The lease lives in memory and only keeps mounts out of each other's way. What makes a takeover
//! final is the node's epoch record: a mount that knows only of earlier epochs gets no session.
//! Only the owner can change that record, so checking it once for each session covers every write.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::session::Session;
use crate::clock::Clock;
use crate::code::is_geometry;
use crate::format::{ChunkFormat, PoolId, RecordKind};
use crate::layout::Epoch;
use crate::net::protocol::{Attach, Claim, SessionId, invalid};
use crate::net::wire::unreachable;
use crate::node::{Access, GRACE, Location, Stamp, Terms, superseded};

/// Shorter than a new mount waits for the pool, so that it outwaits a holder that has died.
pub(crate) const LEASE: Duration = Duration::from_secs(8);
const SESSION_LIFE: Duration = Duration::from_secs(120);
/// Sessions that only read. Another one ends the one that has been silent longest.
const MAX_READERS: usize = 8;
const OPEN_FILES_PER_SESSION: usize = 32;

pub(super) struct Sessions {
    location: Arc<dyn Location>,
    clock: Arc<dyn Clock>,
    /// Held while a session begins or ends, which may wait for the drive.
    turn: Mutex<()>,
    table: Mutex<Vec<Arc<Session>>>,
}

impl Sessions {
    pub fn new(location: Arc<dyn Location>, clock: Arc<dyn Clock>) -> Self {
        Self {
            location,
            clock,
            turn: Mutex::new(()),
            table: Mutex::default(),
        }
    }

    pub fn all(&self) -> Vec<Arc<Session>> {
        self.table.lock().clone()
    }

    /// The holder's latest session, which may be later than `id`.
    pub fn of(&self, id: SessionId) -> Option<Arc<Session>> {
        self.find(|held| (held.holder, held.access) == (id.holder, id.access))
    }

    pub fn attach(&self, attach: &Attach, connection: u64) -> io::Result<SessionId> {
        let terms = terms_of(attach)?;
        let (directory, changed) = attach.stamp;
        let stamp = Stamp { directory, changed };
        let id = SessionId {
            holder: attach.holder,
            access: attach.access,
            serial: crate::net::random()? as u64,
        };
        let _turn = self.take_turn()?;
        let displaced = match attach.access {
            Access::Own => self.clear_the_way(attach, terms, stamp)?,
            Access::Read => self.of(id).or_else(|| self.spare_reader()),
        };
        let session = Arc::new(Session::new(id, terms, self.location.attach(terms, stamp)?));
        session.heard(self.clock.uptime(), connection);
        let mut table = self.table.lock();
        table.retain(|held| {
            displaced
                .as_ref()
                .is_none_or(|displaced| displaced.id != held.id)
        });
        table.push(session);
        Ok(id)
    }

    pub fn detach(&self, id: SessionId) -> io::Result<()> {
        let _turn = self.take_turn()?;
        let Some(session) = self.find(|held| held == id) else {
            return Ok(());
        };
        session.end()?;
        self.table.lock().retain(|held| held.id != id);
        if id.access == Access::Own {
            self.location.release();
        }
        Ok(())
    }

    pub fn expire(&self) {
        let now = self.clock.uptime();
        for session in self.all() {
            session.close_old_windows(now);
            if session.silent_for(now) >= SESSION_LIFE {
                drop(self.detach(session.id));
            }
        }
    }

    /// Ends the owner's session and returns it, if `attach` has the better claim.
    fn clear_the_way(
        &self,
        attach: &Attach,
        terms: Terms,
        stamp: Stamp,
    ) -> io::Result<Option<Arc<Session>>> {
        let owner = self.find(|held| held.access == Access::Own);
        if let Some(own) = owner
            .as_ref()
            .filter(|owner| owner.id.holder == attach.holder)
        {
            return own.end().map(|()| owner.clone());
        }
        let overrides_lease = || match attach.claim {
            Claim::Newcomer => Ok(false),
            Claim::Takeover => Ok(true),
            Claim::Since(epoch) => match self.promised(terms, stamp)? {
                promised if epoch < promised => Err(superseded()),
                // A later epoch has won the pool while this node was out of its reach.
                promised => Ok(epoch > promised),
            },
        };
        let overrides = overrides_lease()?;
        if let Some(owner) = &owner {
            if !overrides && owner.is_connected() && owner.silent_for(self.clock.uptime()) < LEASE {
                return Err(io::Error::new(
                    io::ErrorKind::ResourceBusy,
                    "another mount has it",
                ));
            }
            owner.end()?;
            // Its last change may have been a promise.
            overrides_lease()?;
        }
        log::info!(
            "serving a mount as node {} of pool {}",
            terms.owner.node,
            terms.owner.pool
        );
        Ok(owner)
    }

    fn promised(&self, terms: Terms, stamp: Stamp) -> io::Result<Epoch> {
        let node = self.location.attach(
            Terms {
                access: Access::Read,
                ..terms
            },
            stamp,
        )?;
        // A record that cannot be read is like one that was lost: the other nodes do the fencing.
        let record = node.read_record(RecordKind::Epoch).unwrap_or_default();
        Ok(record
            .and_then(|record| record.decode().ok())
            .unwrap_or_default())
    }

    fn spare_reader(&self) -> Option<Arc<Session>> {
        let mut readers = self.all();
        let now = self.clock.uptime();
        readers.retain(|session| session.id.access == Access::Read);
        if readers.len() < MAX_READERS {
            return None;
        }
        readers
            .into_iter()
            .max_by_key(|session| (!session.is_connected(), session.silent_for(now)))
    }

    fn find(&self, wanted: impl Fn(SessionId) -> bool) -> Option<Arc<Session>> {
        self.table
            .lock()
            .iter()
            .find(|session| wanted(session.id))
            .cloned()
    }

    fn take_turn(&self) -> io::Result<MutexGuard<'_, ()>> {
        self.turn
            .try_lock_for(GRACE)
            .ok_or_else(|| unreachable("its drive does not answer"))
    }
}

pub(super) fn chunk_format(pool: PoolId, data: u8, parity: u8) -> io::Result<ChunkFormat> {
    let [data, parity] = [data, parity].map(usize::from);
    is_geometry(data, parity)
        .then(|| ChunkFormat::new(pool, data, parity))
        .ok_or_else(|| invalid("an impossible geometry"))
}

fn terms_of(attach: &Attach) -> io::Result<Terms> {
    Ok(Terms {
        owner: attach.owner,
        format: chunk_format(attach.owner.pool, attach.data, attach.parity)?,
        access: attach.access,
        epoch: None,
        open_files: OPEN_FILES_PER_SESSION,
    })
}
