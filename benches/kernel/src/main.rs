//! Races the kernel against ISA-L on one thread. `scripts/bench-kernel.sh` runs it.
//!
//! Coding speeds count the data bytes read, and repair speeds the bytes rebuilt.

#[allow(
    dead_code,
    unused_imports,
    reason = "the benchmark uses only part of the library"
)]
#[path = "../../../src/code/mod.rs"]
mod code;
mod isal;
mod race;
mod shards;
#[path = "../../../src/simd/mod.rs"]
mod simd;

use code::{Code, Plan, Strategy};
use isal::Isal;
use race::{Side, print_heading, race};
use shards::{Shards, shared};

const CHUNK: usize = 4 << 10;
const SMALL: usize = 64 << 10;
const LARGE: usize = 16 << 20;
const LOST: usize = 3;

/// The least ratios of speed that are expected, each against what its race names.
const VENDORED_TARGET: f64 = 1.0;
const AVX2_TARGET: f64 = 0.9;
const REPLACEMENT_TARGET: f64 = 1.3;
const WHOLE_REPAIR_TARGET: f64 = 0.7;
const SMALL_POOL_TARGET: f64 = 0.7;

const SMALL_POOLS: [(usize, usize); 8] = [
    (4, 2),
    (6, 2),
    (4, 3),
    (6, 3),
    (8, 3),
    (8, 4),
    (14, 2),
    (13, 3),
];

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let code = Code::new(10, 4)?;
    match std::env::args().nth(1).as_deref() {
        Some("vendored") => {
            let isal = Isal::vendored();
            coding_against_isal(&code, isal, VENDORED_TARGET);
            repair_against_isal(&code, isal);
            println!("\nOne lost node of a small pool against one of 10+4");
            print_heading("small", "10+4");
            for (data, parity) in SMALL_POOLS {
                small_pool(&Code::new(data, parity)?, &code);
            }
        }
        Some("system-avx2") => coding_against_isal(&code, Isal::system_avx2()?, AVX2_TARGET),
        _ => return Err("usage: bench-kernel vendored|system-avx2".into()),
    }
    Ok(())
}

fn coding_against_isal(code: &Code, isal: Isal, target: f64) {
    println!(
        "10+4: kernel {:?} against {}",
        simd::Kernel::selected(),
        isal.name
    );
    print_heading("mendfs", "ISA-L");
    for (size, len, target) in [
        ("4 KiB", CHUNK, None),
        ("64 KiB", SMALL, Some(target)),
        ("16 MiB", LARGE, Some(target)),
    ] {
        for (work, wanted) in [
            ("encode", &[10, 11, 12, 13][..]),
            ("decode four", &[0, 3, 4, 7]),
            ("decode one", &[LOST]),
        ] {
            let name = format!("{work}, {size} shards");
            coding(code, isal, &name, wanted, len, target);
        }
    }
}

fn coding(code: &Code, isal: Isal, name: &str, wanted: &[usize], len: usize, target: Option<f64>) {
    let others = (0..code.nodes()).filter(|node| !wanted.contains(node));
    let known: Vec<_> = others.take(code.data()).collect();
    let ours = code.interpolator(&known, wanted);
    let theirs = isal.coder(code.nodes(), &known, wanted);
    let mut shards = Shards::new(known.len() + wanted.len(), len);
    let mut shards = shards.all();
    let (inputs, outputs) = shards.split_at_mut(known.len());
    let inputs = shared(inputs);
    race(name, len * known.len(), target, |side| match side {
        Side::Ours => ours.apply(&inputs, outputs),
        Side::Theirs => theirs.apply(&inputs, outputs),
    });
}

/// One lost node, rebuilt a chunk at a time as the healer does it.
struct Repair {
    plan: Plan,
    shards: Shards,
    rebuilt: Shards,
    messages: Shards,
}

impl Repair {
    fn new(code: &Code) -> Self {
        let nodes: Vec<_> = (0..code.nodes()).collect();
        let plan = code
            .plan(&[LOST], &nodes, Strategy::Trace)
            .expect("one loss is repairable");
        let mut shards = Shards::new(code.nodes(), LARGE);
        let mut all = shards.all();
        let (data, parity) = all.split_at_mut(code.data());
        code.encode(&shared(data), parity);
        let mut repair = Self {
            messages: Shards::new(plan.transfers().len(), CHUNK),
            rebuilt: Shards::new(1, LARGE),
            plan,
            shards,
        };
        repair.run();
        repair.check();
        repair
    }

    /// The helpers and the replacement on one thread, with each chunk's messages still in cache.
    fn run(&mut self) {
        let shards = self.shards.all();
        let transfers = self.plan.transfers();
        let mut messages = self.messages.all();
        for (index, out) in self.rebuilt.all()[0].chunks_mut(CHUNK).enumerate() {
            let mut received = [&[][..]; 16];
            for (id, (transfer, message)) in transfers.iter().zip(&mut messages).enumerate() {
                let message = &mut message[..transfer.len(CHUNK)];
                self.plan.send(
                    id,
                    &[&shards[transfer.from][index * CHUNK..][..CHUNK]],
                    message,
                );
                received[id] = message;
            }
            self.plan.finish(LOST, &received[..transfers.len()], out);
        }
    }

    fn check(&mut self) {
        assert!(
            self.rebuilt.all()[0] == self.shards.all()[LOST],
            "wrong bytes rebuilt"
        );
        self.rebuilt.all()[0].fill(0);
    }
}

fn repair_against_isal(code: &Code, isal: Isal) {
    let known: Vec<_> = (0..=code.data()).filter(|&node| node != LOST).collect();
    let theirs = isal.coder(code.nodes(), &known, &[LOST]);
    let decode = |repair: &mut Repair| {
        let shards = repair.shards.all();
        let inputs: Vec<_> = known.iter().map(|&node| &*shards[node]).collect();
        theirs.apply(&inputs, &mut repair.rebuilt.all());
    };
    let mut repair = Repair::new(code);

    let transfers = repair.plan.transfers().to_vec();
    let mut streams = Shards::new(transfers.len(), LARGE);
    let mut streams = streams.all();
    for (id, (transfer, stream)) in transfers.iter().zip(&mut streams).enumerate() {
        let shard = repair.shards.all().swap_remove(transfer.from);
        for (chunk, message) in shard
            .chunks(CHUNK)
            .zip(stream.chunks_mut(transfer.len(CHUNK)))
        {
            repair.plan.send(id, &[chunk], message);
        }
    }
    let finish = |repair: &mut Repair| {
        let mut received = shared(&streams);
        for (index, out) in repair.rebuilt.all()[0].chunks_mut(CHUNK).enumerate() {
            for ((message, stream), transfer) in received.iter_mut().zip(&streams).zip(&transfers) {
                let len = transfer.len(CHUNK);
                *message = &stream[index * len..][..len];
            }
            repair.plan.finish(LOST, &received, out);
        }
    };
    finish(&mut repair);
    repair.check();

    race(
        "trace repair of 16 MiB, the replacement's part",
        LARGE,
        Some(REPLACEMENT_TARGET),
        |side| match side {
            Side::Ours => finish(&mut repair),
            Side::Theirs => decode(&mut repair),
        },
    );
    race(
        "trace repair of 16 MiB, helpers included",
        LARGE,
        Some(WHOLE_REPAIR_TARGET),
        |side| match side {
            Side::Ours => repair.run(),
            Side::Theirs => decode(&mut repair),
        },
    );
}

fn small_pool(code: &Code, default: &Code) {
    let mut small = Repair::new(code);
    let mut default = Repair::new(default);
    let name = format!(
        "{}+{}, 16 MiB, helpers included",
        code.data(),
        code.parity()
    );
    race(&name, LARGE, Some(SMALL_POOL_TARGET), |side| match side {
        Side::Ours => small.run(),
        Side::Theirs => default.run(),
    });
}
