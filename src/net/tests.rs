//! A client and a host joined in memory, on a real directory and a clock that the test moves.

use std::io::{self, ErrorKind};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;

use super::host::LEASE;
use super::protocol::{
    Call, Change, Envelope, JobOrder, Reply, Request, Step, StripeRuns, fingerprint,
};
use super::wire::{Delivery, unreachable};
use super::{Address, Caller, Client, Dialer, Host, Leases, Pending, Role, Wire};
use crate::clock::Clock;
use crate::code::{Code, Strategy};
use crate::format::{ChunkFormat, Digest, Owner, PoolId, RecordKind, Stripe, encoding};
use crate::layout::{
    Column, ColumnSet, Epoch, NodeIndex, Position, SegmentId, ShardId, ShardOffset,
};
use crate::node::{
    self, Access, Advice, LocalLocation, Location, Node, OsDisk, Planning, Reading, Recipe, Span,
    Terms,
};

const POOL: PoolId = PoolId([7; 16]);
const MOUNT: Caller = Caller {
    role: Role::Mount,
    connection: 1,
};
const SEGMENT: SegmentId = SegmentId {
    epoch: Epoch(1),
    number: 0,
};

const SHARD: ShardId = ShardId {
    segment: SEGMENT,
    column: Column::new(0),
};

#[derive(Default)]
struct ManualClock(Mutex<Duration>);

impl Clock for ManualClock {
    fn uptime(&self) -> Duration {
        *self.0.lock()
    }

    fn since_1970(&self) -> Duration {
        self.uptime()
    }

    fn sleep(&self, duration: Duration) {
        *self.0.lock() += duration;
    }
}

struct Nowhere;

impl Dialer for Nowhere {
    fn dial(&self, _: &Address) -> Arc<dyn Wire> {
        Arc::new(Self)
    }
}

impl Wire for Nowhere {
    fn send(&self, _: Envelope<Request>) -> Pending {
        Pending::ready(Err(unreachable("there is no such server")))
    }
}

/// One server. Every address leads to it.
#[derive(Clone)]
struct Rig {
    root: Arc<TempDir>,
    clock: Arc<ManualClock>,
    host: Arc<Mutex<Option<Arc<Host>>>>,
    sent: Arc<Mutex<Vec<Envelope<Request>>>>,
    /// While this is set, requests go unanswered, and their answers' senders collect here.
    held: Arc<Mutex<Option<Vec<mpsc::SyncSender<Delivery>>>>>,
}

impl Rig {
    fn new() -> Self {
        let root = Arc::new(TempDir::new().unwrap());
        Self {
            root,
            clock: Arc::default(),
            host: Arc::default(),
            sent: Arc::default(),
            held: Arc::default(),
        }
    }

    fn host(&self) -> Arc<Host> {
        let start = || {
            let location = LocalLocation::new(
                "node".into(),
                Box::new(OsDisk::new(self.root.path().into())),
                self.clock.clone(),
            );
            Arc::new(Host::new(Arc::new(location), Arc::new(Nowhere), self.clock.clone()).unwrap())
        };
        self.host.lock().get_or_insert_with(start).clone()
    }

    fn restart(&self) {
        self.host.lock().take();
    }

    fn client(&self, leases: Leases) -> Arc<Client> {
        Client::new(Arc::new(self.clone()), self.clock.clone(), leases).unwrap()
    }

    fn mount(&self, leases: Leases) -> Arc<dyn Location> {
        self.client(leases).location(&"server:1".parse().unwrap())
    }

    fn last_sent(&self) -> Envelope<Request> {
        self.sent.lock().last().unwrap().clone()
    }

    fn ask(&self, caller: Caller, request: Envelope<Request>) -> io::Result<Reply> {
        Ok(self.host().handle(caller, request).head?)
    }
}

impl Dialer for Rig {
    fn dial(&self, _: &Address) -> Arc<dyn Wire> {
        Arc::new(self.clone())
    }
}

impl Wire for Rig {
    fn send(&self, request: Envelope<Request>) -> Pending {
        self.sent.lock().push(request.clone());
        if let Some(held) = &mut *self.held.lock() {
            let (answer, pending) = Pending::channel();
            held.push(answer);
            return pending;
        }
        Pending::ready(Ok(self.host().handle(MOUNT, request)))
    }
}

fn format() -> ChunkFormat {
    ChunkFormat::new(POOL, 2, 2)
}

fn attach(
    location: &dyn Location,
    access: Access,
    epoch: Option<u64>,
) -> io::Result<Arc<dyn Node>> {
    let owner = Owner {
        pool: POOL,
        node: NodeIndex::new(0),
    };
    let terms = Terms {
        owner,
        format: format(),
        access,
        epoch: epoch.map(Epoch),
        open_files: 4,
    };
    location.attach(terms, location.inspect()?.unwrap().stamp)
}

fn own(location: &Arc<dyn Location>, epoch: Option<u64>) -> io::Result<Arc<dyn Node>> {
    attach(&**location, Access::Own, epoch)
}

fn promise(node: &Arc<dyn Node>, epoch: u64) -> io::Result<()> {
    let kind = RecordKind::Epoch;
    node.write_record(kind, kind.version(), &encoding::encode(&Epoch(epoch)))
}

fn at(offset: u32) -> Position {
    Position {
        segment: SEGMENT,
        offset: ShardOffset(offset),
    }
}

fn span(offset: u32, len: usize) -> Span {
    Span::new(at(offset), SHARD.column, len)
}

fn failure<T>(result: io::Result<T>) -> io::Error {
    result.err().expect("it should have been refused")
}

#[test]
fn a_lease_keeps_others_out_until_its_holder_falls_silent() {
    let rig = Rig::new();
    let first = own(&rig.mount(Leases::Respect), None).unwrap();
    let second = rig.mount(Leases::Respect);
    for _ in 0..3 {
        rig.clock.sleep(LEASE - Duration::from_millis(1));
        assert_eq!(failure(own(&second, None)).kind(), ErrorKind::ResourceBusy);
        first.check().unwrap();
    }
    rig.clock.sleep(LEASE);
    let _second = own(&second, None).unwrap();
    assert!(node::is_disturbance(&failure(promise(&first, 1))));
}

#[test]
fn a_lease_ends_at_once_with_its_connection() {
    let rig = Rig::new();
    let _first = own(&rig.mount(Leases::Respect), None).unwrap();
    rig.host().hung_up(MOUNT.connection + 1);
    assert_eq!(
        failure(own(&rig.mount(Leases::Respect), None)).kind(),
        ErrorKind::ResourceBusy
    );
    rig.host().hung_up(MOUNT.connection);
    own(&rig.mount(Leases::Respect), None).unwrap();
}

#[test]
fn a_takeover_outlasts_both_the_new_mount_and_the_server() {
    let rig = Rig::new();
    let first = rig.mount(Leases::Respect);
    let old = own(&first, None).unwrap();
    promise(&old, 5).unwrap();

    let new = own(&rig.mount(Leases::Break), None).unwrap();
    assert!(node::is_disturbance(&failure(promise(&old, 5))));
    assert_eq!(
        failure(own(&first, Some(5))).kind(),
        ErrorKind::ResourceBusy
    );
    promise(&new, 6).unwrap();
    drop(new);
    rig.restart();
    assert!(node::is_superseded(&failure(own(&first, Some(5)))));
    own(&rig.mount(Leases::Respect), Some(6)).unwrap();
}

#[test]
fn a_later_epoch_takes_a_node_that_missed_the_takeover() {
    let rig = Rig::new();
    let old = own(&rig.mount(Leases::Respect), None).unwrap();
    promise(&old, 5).unwrap();
    let _new = own(&rig.mount(Leases::Respect), Some(6)).unwrap();
    assert!(node::is_disturbance(&failure(old.check())));
}

#[test]
fn a_change_that_went_unanswered_cannot_land_on_a_later_one() {
    let rig = Rig::new();
    let mount = rig.mount(Leases::Respect);
    let node = own(&mount, None).unwrap();
    *rig.held.lock() = Some(Vec::new());
    node.write(SHARD, ShardOffset(0), b"late").unwrap();
    node.write(SHARD, ShardOffset(100), b"sends the first")
        .unwrap();
    let late = rig.last_sent();
    rig.held.lock().take();
    assert_eq!(failure(node.sync(SHARD)).kind(), ErrorKind::TimedOut);
    assert!(node::is_disturbance(&failure(promise(&node, 1))));

    let again = own(&mount, None).unwrap();
    assert!(node::is_disturbance(&failure(rig.ask(MOUNT, late))));
    assert_eq!(again.read(span(0, 4), Reading::Whole).unwrap(), [0; 4]);
}

#[test]
fn writes_do_not_wait_for_each_other_and_a_failure_fails_every_sync_of_its_shard() {
    let rig = Rig::new();
    let node = own(&rig.mount(Leases::Respect), None).unwrap();
    *rig.held.lock() = Some(Vec::new());
    for batch in 0..10 {
        node.write(SHARD, ShardOffset(batch * 150_000), &[1; 150_000])
            .unwrap();
    }
    let answers = rig.held.lock().take().unwrap();
    assert_eq!(answers.len(), 3);
    for answer in answers {
        let full = io::Error::from(ErrorKind::StorageFull);
        answer.send(Ok(Envelope::bare(Err(full.into())))).unwrap();
    }
    let other = SEGMENT.next().shard(SHARD.column);
    node.write(other, ShardOffset::ZERO, b"other").unwrap();
    node.sync(other).unwrap();
    for _ in 0..2 {
        assert!(node::is_full(&failure(node.sync(SHARD))));
    }
}

#[test]
fn reading_ahead_takes_few_requests_and_forgets_a_shard_that_has_changed() {
    const LEN: u32 = 2_000_000;
    let rig = Rig::new();
    let node = own(&rig.mount(Leases::Respect), None).unwrap();
    let bytes: Vec<u8> = (0..LEN).map(|index| (index % 251) as u8).collect();
    node.write(SHARD, ShardOffset(0), &bytes).unwrap();
    node.sync(SHARD).unwrap();

    rig.sent.lock().clear();
    node.advise(SHARD, 0..LEN.into(), Advice::Prefetch);
    let read = (0..LEN)
        .step_by(10_000)
        .flat_map(|offset| node.read(span(offset, 10_000), Reading::Whole).unwrap());
    assert!(read.eq(bytes));
    assert_eq!(rig.sent.lock().len(), 4);

    node.write(SHARD, ShardOffset(0), b"new").unwrap();
    node.sync(SHARD).unwrap();
    assert_eq!(node.read(span(0, 3), Reading::Whole).unwrap(), b"new");
}

#[test]
fn neither_a_server_nor_an_reader_can_change_anything() {
    let rig = Rig::new();
    let node = own(&rig.mount(Leases::Respect), None).unwrap();
    node.write(SHARD, ShardOffset(0), b"kept").unwrap();
    node.seal(SHARD, ShardOffset(4)).unwrap();
    node.read(span(0, 4), Reading::Whole).unwrap();
    let Request::InColumn(id, ..) = rig.last_sent().head else {
        panic!("a read is part of a session")
    };
    let mut requests = rig.sent.lock().clone();
    requests.push(Envelope::bare(Request::Session(
        id,
        Call::Change(Change::Remove(SEGMENT)),
    )));
    for request in requests {
        let refusal = failure(rig.ask(
            Caller {
                role: Role::Server,
                connection: 2,
            },
            request,
        ));
        assert_eq!(refusal.kind(), ErrorKind::PermissionDenied);
    }

    let reader = attach(&*rig.mount(Leases::Respect), Access::Read, None).unwrap();
    for refused in [
        reader.remove(SHARD),
        reader.seal(SHARD, ShardOffset(1)),
        promise(&reader, 9),
    ] {
        assert_eq!(failure(refused).kind(), ErrorKind::ReadOnlyFilesystem);
    }
    assert_eq!(reader.read(span(0, 9), Reading::Whole).unwrap(), b"kept");
}

#[test]
fn two_addresses_of_one_server_are_not_two_nodes() {
    let client = Rig::new().client(Leases::Respect);
    let [one, other] =
        ["one:1", "other:1"].map(|address| client.location(&address.parse().unwrap()));
    assert!(one.site().unwrap().path.starts_with("one:1"));
    assert!(
        failure(other.site())
            .to_string()
            .contains("the same server as one:1")
    );
}

/// A request that has node 0, which holds one chunk, help with the repair of node 1.
fn order_to_help(rig: &Rig, node: &Arc<dyn Node>) -> Request {
    let stripe = Stripe {
        at: at(0),
        width: 64,
        ends_commit: false,
        ends_segment: false,
        synced: at(0),
    };
    let mut chunk = vec![3; format().header_len() + stripe.width];
    let (header, payload) = chunk.split_at_mut(format().header_len());
    format().write_header(header, &stripe, Column::new(0), &[Digest::of(payload); 4]);
    node.write(SHARD, ShardOffset(0), &chunk).unwrap();
    node.sync(SHARD).unwrap();
    let Request::InColumn(id, ..) = rig.last_sent().head else {
        panic!("a sync is part of a session")
    };
    let open = Request::Session(
        id,
        Call::OpenWindow {
            from: at(0),
            len: 4096,
        },
    );
    let Ok(Reply::Window { ticket, .. }) = rig.ask(MOUNT, Envelope::bare(open)) else {
        panic!("no window")
    };

    let code = Code::new(2, 2).unwrap().spec().clone();
    let lost = ColumnSet::only(Column::new(1));
    let recipe = Recipe {
        code,
        lost,
        available: ColumnSet::first(4) - lost,
        planning: Planning::InTurns(Strategy::Trace),
    };
    let job = JobOrder {
        // So that no garbled number makes later requests look out of date.
        number: u32::MAX,
        fingerprint: fingerprint(&recipe.plans().unwrap()),
        recipe,
        stripes: StripeRuns::new(&[stripe], &format()),
        mailboxes: Vec::new(),
    };
    Request::Session(
        id,
        Call::Act {
            ticket,
            job,
            step: Step::Help,
        },
    )
}

#[test]
fn a_server_refuses_a_job_that_it_would_plan_differently_or_has_no_part_in() {
    let rig = Rig::new();
    let node = own(&rig.mount(Leases::Respect), None).unwrap();
    let sound = order_to_help(&rig, &node);
    let altered = |alter: fn(&mut JobOrder, &mut Step)| {
        let mut request = sound.clone();
        if let Request::Session(_, Call::Act { job, step, .. }) = &mut request {
            alter(job, step);
        }
        rig.ask(MOUNT, Envelope::bare(request))
            .map_err(|error| error.to_string())
    };
    altered(|_, _| {}).unwrap();
    assert!(
        altered(|job, _| job.recipe.planning = Planning::Decode)
            .unwrap_err()
            .contains("differently")
    );
    assert!(
        altered(|job, _| job.recipe.code.points.swap(1, 2))
            .unwrap_err()
            .contains("differently")
    );
    assert!(
        altered(|_, step| *step = Step::Rebuild)
            .unwrap_err()
            .contains("does not give this node")
    );
    assert!(
        altered(|_, step| *step = Step::Exchange { round: 0 })
            .unwrap_err()
            .contains("does not give this node")
    );
}

#[test]
fn garbled_requests_are_answered_without_a_panic() {
    let rig = Rig::new();
    let mut rng = SmallRng::seed_from_u64(1);
    let node = own(&rig.mount(Leases::Respect), None).unwrap();
    let help = order_to_help(&rig, &node);
    let mut rebuild = help.clone();
    if let Request::Session(_, Call::Act { job, step, .. }) = &mut rebuild {
        job.recipe.lost = ColumnSet::first(2);
        job.recipe.available = ColumnSet::first(4);
        job.fingerprint = fingerprint(&job.recipe.plans().unwrap());
        *step = Step::Rebuild;
    }
    let samples = [help, rebuild].map(|request| encoding::encode(&request));
    let mut served = 0;
    let mut refused = 0;
    for round in 0..20_000 {
        let mut bytes = samples[round % 2].clone();
        for _ in 0..rng.random_range(1..3) {
            let at = rng.random_range(0..bytes.len());
            bytes[at] = if rng.random() {
                rng.random()
            } else {
                rng.random_range(0..9)
            };
        }
        match encoding::decode(&bytes, "request")
            .map(|request| rig.ask(MOUNT, Envelope::bare(request)))
        {
            Ok(Ok(_)) => served += 1,
            Ok(Err(_)) => refused += 1,
            Err(_) => {}
        }
    }
    assert!(
        served > 10 && refused > 1000,
        "{served} served, {refused} refused"
    );
}
