//! Runs a node's role in a repair, and fetches from other servers the messages that it needs.

use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use super::session::{Session, window_gone};
use crate::code::{MAX_NODES, Plan};
use crate::format::{ChunkFormat, encoding};
use crate::layout::{Column, ColumnSet, MAX_POOL_NODES, SegmentId, ShardId};
use crate::net::protocol::{
    Acted, Digests, Envelope, JobOrder, Reply, Request, SessionId, Step, StripeRuns, fingerprint,
    invalid,
};
use crate::net::{Address, Dialer, Pending, Wire};
use crate::node::{
    Channel, Job, Link, LinkBytes, Mailbox, Message, Recipe, Ticket, Turn, Unheard, Window,
};

const CACHED_PLANS: NonZeroUsize = NonZeroUsize::new(64).unwrap();
const CACHED_PEERS: NonZeroUsize = NonZeroUsize::new(MAX_POOL_NODES).unwrap();
/// The most that one job may have a window send and receive.
const MAX_MESSAGE_BYTES: u64 = 64 << 20;

pub(super) struct OpenWindow {
    pub ticket: Ticket,
    column: Column,
    segment: SegmentId,
    format: ChunkFormat,
    window: Arc<dyn Window>,
    /// The latest job's number and messages.
    job: Mutex<Option<(u32, Arc<Channel>)>>,
}

impl OpenWindow {
    pub fn new(
        ticket: Ticket,
        shard: ShardId,
        format: ChunkFormat,
        window: Arc<dyn Window>,
    ) -> Self {
        Self {
            ticket,
            column: shard.column,
            segment: shard.segment,
            format,
            window,
            job: Mutex::new(None),
        }
    }

    /// What this node has sent on `link`, which may be nothing.
    pub fn message(&self, job: u32, link: Link) -> io::Result<Envelope<Reply>> {
        struct Traces(Arc<Message>);
        impl AsRef<[u8]> for Traces {
            fn as_ref(&self) -> &[u8] {
                &self.0.payload
            }
        }
        let current = self
            .job
            .lock()
            .clone()
            .filter(|(number, _)| *number == job && link.from == self.column);
        let (_, channel) = current.ok_or_else(window_gone)?;
        let message = channel.sent(link).unwrap_or_default();
        Ok(Envelope {
            head: Reply::Message(Digests::from(message.digests.clone())),
            payload: Bytes::from_owner(Traces(message)),
        })
    }

    pub fn deliver(
        &self,
        job: u32,
        link: Link,
        digests: Digests,
        payload: Bytes,
    ) -> io::Result<()> {
        if link.to != self.column || link.round >= MAX_NODES {
            return Err(invalid("a message that is not for this node"));
        }
        receive(
            &*self.channel(job)?,
            link,
            Message {
                payload: payload.into(),
                digests: digests.into_vec(),
            },
        )
    }

    /// A later job's messages take the place of an earlier one's.
    fn channel(&self, job: u32) -> io::Result<Arc<Channel>> {
        match &mut *self.job.lock() {
            Some((number, _)) if *number > job => Err(window_gone()),
            Some((number, channel)) if *number == job => Ok(channel.clone()),
            earlier => Ok(earlier.insert((job, Arc::default())).1.clone()),
        }
    }
}

fn receive(channel: &Channel, link: Link, message: Message) -> io::Result<()> {
    let sizes = channel.passed().into_values().chain([message.size()]);
    if sizes.map(|size| size.payload + size.overhead).sum::<u64>() > MAX_MESSAGE_BYTES {
        return Err(invalid("more than 64 MiB of messages for one job"));
    }
    channel.send(link, message);
    Ok(())
}

/// A job's plans, and their fingerprint.
type Planned = (Arc<[Plan]>, u64);

/// What outlasts a window: plans, and connections to other servers.
pub(super) struct RepairWorker {
    dialer: Arc<dyn Dialer>,
    peers: Mutex<LruCache<Address, Arc<dyn Wire>>>,
    /// By encoded recipe.
    plans: Mutex<LruCache<Vec<u8>, Planned>>,
}

impl RepairWorker {
    pub fn new(dialer: Arc<dyn Dialer>) -> Self {
        Self {
            dialer,
            peers: Mutex::new(LruCache::new(CACHED_PEERS)),
            plans: Mutex::new(LruCache::new(CACHED_PLANS)),
        }
    }

    pub fn act(
        &self,
        session: &Session,
        id: SessionId,
        open: &OpenWindow,
        order: JobOrder,
        step: Step,
    ) -> io::Result<Acted> {
        let job = self.accept(open, order, step)?;
        let channel = open.channel(job.number)?;
        let mut acted = Acted::default();
        if let Some(round) = step.awaits(job.plan().rounds()) {
            acted.pulled = self.pull(&job, round, open.column, &channel)?;
        }
        let port = channel.port(open.column);
        match step {
            Step::Help => open.window.help(&job, &port)?,
            Step::Exchange { round } => open.window.exchange(&job, round, &port)?,
            Step::Rebuild => {
                let rebuilt = session.change(id, || open.window.rebuild(&job, &port))?;
                acted.rebuilt_bytes = rebuilt.bytes as u32;
                acted.rejected = StripeRuns::new(&rebuilt.rejected, &open.format);
            }
        }
        Ok(acted)
    }

    /// Checks everything that the roles take for granted.
    fn accept(&self, open: &OpenWindow, order: JobOrder, step: Step) -> io::Result<Job> {
        let format = &open.format;
        let code = &order.recipe.code;
        if (code.data.into(), code.parity.into()) != (format.data(), format.parity()) {
            return Err(invalid("a job for another geometry"));
        }
        let (plans, ours) = self.plan(&order.recipe)?;
        let plan = &plans[0];
        if ours != order.fingerprint {
            return Err(io::Error::other(
                "its server plans this repair differently; run the same version of mendfs on every host",
            ));
        }
        let is_lost = order.recipe.lost.contains(open.column);
        let has_the_role = match step {
            Step::Help => plan.helpers().contains(&open.column.get()),
            Step::Exchange { round } => is_lost && (1..=plan.rounds()).contains(&round),
            Step::Rebuild => is_lost,
        };
        if !has_the_role {
            return Err(invalid("a step that the plan does not give this node"));
        }
        let job = Job {
            number: order.number,
            stripes: order.stripes.expand(open.segment, format)?,
            recipe: order.recipe,
            plans,
            mailboxes: order.mailboxes.into_iter().collect(),
        };
        let me = open.column.get();
        let bytes_in = |turn: Turn<'_>| {
            let mine = turn
                .plan
                .transfers()
                .iter()
                .filter(|it| it.from == me || it.to == me);
            mine.map(|it| it.len(turn.width()) as u64).sum::<u64>()
        };
        if job.turns().map(bytes_in).sum::<u64>() > MAX_MESSAGE_BYTES {
            return Err(invalid("more than 64 MiB of messages for one job"));
        }
        Ok(job)
    }

    fn plan(&self, recipe: &Recipe) -> io::Result<Planned> {
        let key = encoding::encode(recipe);
        if let Some(cached) = self.plans.lock().get(&key) {
            return Ok(cached.clone());
        }
        let plans = recipe
            .plans()
            .map_err(|error| invalid(&format!("a job with no plan: {error}")))?;
        let fingerprint = fingerprint(&plans);
        let planned = (plans.into(), fingerprint);
        self.plans.lock().put(key, planned.clone());
        Ok(planned)
    }

    /// Fetches what other servers have for `me` in `round`, from all at once, and counts it.
    fn pull(
        &self,
        job: &Job,
        round: usize,
        me: Column,
        channel: &Channel,
    ) -> io::Result<Vec<(Column, LinkBytes)>> {
        let links = job.links(round).into_iter().filter(|link| link.to == me);
        let start = |link: Link| {
            Some((
                link,
                self.start_pull(job.mailboxes.get(&link.from)?, job.number, link),
            ))
        };
        let mut pulled = Vec::new();
        let mut unheard = None;
        for (link, pending) in links.filter_map(start).collect::<Vec<_>>() {
            match pending.wait().and_then(Envelope::into_message) {
                Ok(message) if message.is_empty() => {}
                Ok(message) => {
                    pulled.push((link.from, message.size()));
                    receive(channel, link, message)?;
                }
                Err(error) => {
                    let first = || Unheard {
                        columns: ColumnSet::EMPTY,
                        reason: error.to_string(),
                    };
                    unheard.get_or_insert_with(first).columns.insert(link.from);
                }
            }
        }
        unheard.map_or(Ok(pulled), |unheard| Err(io::Error::other(unheard)))
    }

    fn start_pull(&self, mailbox: &Mailbox, job: u32, link: Link) -> Pending {
        let Ok(address) = mailbox.address.parse::<Address>() else {
            return Pending::ready(Err(invalid("a malformed address")));
        };
        let wire = self
            .peers
            .lock()
            .get_or_insert(address.clone(), || self.dialer.dial(&address))
            .clone();
        wire.send(Envelope::bare(Request::Pull {
            ticket: mailbox.ticket,
            job,
            link,
        }))
    }
}
