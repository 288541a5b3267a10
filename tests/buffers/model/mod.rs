//! Random calls against a plain byte-array model, with work held and released at random.
//!
//! `VKSTAGE_SEEDS=100..200` runs other seeds than the quick few. A failure prints its calls.
//! How far the GPU gets during a blocking call can vary between runs; the model holds regardless.

mod buffer;
mod commands;
mod maps;
mod textures;
mod writes;

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::time::Duration;

use fastrand::Rng;
use vkstage::*;

use crate::common::*;
use crate::support::*;
use buffer::{SharedModelBuffer, State, View};
use commands::Recorded;
use textures::ModelTexture;

const CALLS_PER_SEED: usize = 600;
const MAX_BUFFERS: usize = 10;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Staging {
    /// The default cap, which these calls never reach.
    Roomy,
    /// The smallest cap. A call that blocks gets the GPU to move on.
    Waits,
    /// The smallest cap. A call that would block times out.
    TimesOut,
}

#[test]
fn random_calls_match_the_model_at_the_default_cap() {
    run_seeds(Staging::Roomy, Options::default());
}

#[test]
fn random_calls_match_the_model_when_they_wait_at_the_smallest_cap() {
    run_seeds(Staging::Waits, Options::default().staging_cap(SMALLEST_CAP).stall_timeout(FOREVER));
}

#[test]
fn random_calls_match_the_model_when_they_time_out_at_the_smallest_cap() {
    let options = Options::default().staging_cap(SMALLEST_CAP).stall_timeout(Duration::ZERO);
    run_seeds(Staging::TimesOut, options);
}

fn run_seeds(staging: Staging, options: Options) {
    let seeds = std::env::var("VKSTAGE_SEEDS").unwrap_or("0..2".into());
    let parse = |(start, end): (&str, &str)| Some(start.parse().ok()?..end.parse().ok()?);
    let seeds: Range<u64> = seeds.split_once("..").and_then(parse).expect("seeds like 0..100");
    let (mut timeouts, mut staged_while_busy) = (0, 0);
    for seed in seeds {
        // Idle memory then goes back by the count of submits alone, and not by the clock.
        let options = options.idle_timeout(FOREVER);
        // The system's device takes the turn of each layout, so that it sees as many calls.
        for (index, rig) in (0..).zip(every_layout().flat_map(|it| any_of([it], options))) {
            let mut run = Run::new(&rig, staging, seed << 16 | index << 8 | staging as u64);
            run.calls.push(format!("seed {seed}"));
            for call in 0..CALLS_PER_SEED {
                run.step();
                if call % 100 == 50 {
                    run.step_while_another_thread_allocates();
                }
                rig.assert_report_agrees();
            }
            run.check_everything();
            timeouts += run.timeouts;
            staged_while_busy += rig.device.counters().staged_while_busy;
        }
    }
    assert!(staged_while_busy > 0, "no write met a busy buffer");
    assert_eq!(timeouts > 0, staging == Staging::TimesOut);
}

struct Run<'a> {
    rig: &'a Rig,
    staging: Staging,
    rng: Rng,
    buffers: Vec<SharedModelBuffer>,
    textures: Vec<ModelTexture>,
    encoders: Vec<Recorded>,
    /// Views whose buffer has been dropped, with what they must go on showing.
    orphans: Vec<(View, Vec<u8>)>,
    timeouts: u64,
    calls: Vec<String>,
}

impl<'a> Run<'a> {
    fn new(rig: &'a Rig, staging: Staging, seed: u64) -> Self {
        rig.hold();
        Self {
            rig,
            staging,
            rng: Rng::with_seed(seed),
            buffers: Vec::new(),
            textures: Vec::new(),
            encoders: Vec::new(),
            orphans: Vec::new(),
            timeouts: 0,
            calls: Vec::new(),
        }
    }

    fn step(&mut self) {
        if self.buffers.len() < 4 {
            return self.create();
        }
        match self.rng.u32(..110) {
            0..5 if self.buffers.len() < MAX_BUFFERS => self.create(),
            0..7 => self.drop_buffer(),
            7 => self.destroy(),
            8..29 => self.write(),
            29..46 => self.encode(),
            46..54 => self.submit(),
            54 => self.drop_encoder(),
            55..84 => self.move_a_map_on(),
            84..87 => self.unmap(),
            87..92 => self.read(),
            92..97 => {
                let count = self.rng.usize(1..5);
                self.calls.push(format!("release {count}"));
                self.rig.release_at_least(count);
            }
            97..99 => self.poll(),
            99 => {
                self.calls.push("trim".into());
                self.rig.device.trim().unwrap();
            }
            _ => self.use_a_texture(),
        }
        self.buffers.iter().for_each(|model| model.borrow().check_state());
    }

    /// Only the emulator can keep the other thread inside the driver meanwhile.
    fn step_while_another_thread_allocates(&mut self) {
        let (rig, emulator) = (self.rig, self.rig.emulated());
        self.calls.push("trim, and start to allocate on another thread".into());
        rig.device.trim().unwrap();
        emulator.inspect(|it| it.park_memory_calls(1));
        std::thread::scope(|scope| {
            scope.spawn(|| drop(rig.buffer(5 * MIB, COPY)));
            while emulator.is_some_and(|it| it.parked() == 0) {
                std::thread::yield_now();
            }
            let stepped = catch_unwind(AssertUnwindSafe(|| (0..10).for_each(|_| self.step())));
            emulator.inspect(|it| it.park_memory_calls(0));
            stepped.unwrap_or_else(|panic| resume_unwind(panic));
        });
    }

    fn check_everything(&mut self) {
        self.calls.push("the final check".into());
        self.encoders.clear();
        self.rig.resume();
        self.orphans.drain(..).for_each(|(view, bytes)| assert_bytes(view.bytes(), &bytes));
        for mut model in self.buffers.iter().map(|model| model.borrow_mut()) {
            while !model.views.is_empty() {
                model.close_view(0);
            }
            model.unmap();
        }
        self.rig.wait_idle();
        std::mem::take(&mut self.textures).iter().for_each(|model| self.check_texture(model));
        for model in self.buffers.drain(..) {
            let model = model.borrow();
            if !matches!(model.state, State::Destroyed) {
                assert_bytes(&self.rig.read(&model.buffer), &model.bytes);
            }
        }
        self.rig.wait_idle();
        self.rig.device.trim().unwrap();
        assert_eq!(self.rig.device.memory_report().total(), MemoryUse::default());
    }

    /// Makes a call that may need staging.
    fn staged<T>(&self, call: impl FnOnce() -> T) -> T {
        if self.staging == Staging::Waits { self.rig.releasing_on_demand(call) } else { call() }
    }

    /// The value of a valid call, or `None` if it timed out in a run where it may.
    #[track_caller]
    fn unless_timed_out<T>(&mut self, result: Result<T>) -> Option<T> {
        match result {
            Err(e) if e.kind() == ErrorKind::Timeout && self.staging == Staging::TimesOut => {
                self.calls.push(format!("    {e}"));
                self.timeouts += 1;
                None
            }
            result => Some(result.unwrap()),
        }
    }

    /// A buffer with one of these usages, if there is one.
    fn pick(&mut self, usages: Usage) -> Option<SharedModelBuffer> {
        let fits = |model: &&SharedModelBuffer| model.borrow().buffer.usage().intersects(usages);
        self.rng.choice(self.buffers.iter().filter(fits).collect::<Vec<_>>()).cloned()
    }

    /// A range within `bounds` that starts at a multiple of `align` and is whole `unit`s long.
    /// Empty, short, long and whole ranges are all likely.
    fn range(&mut self, bounds: Range<u64>, align: u64, unit: u64) -> Range<u64> {
        let (skip, longest) = match self.rng.u32(..8) {
            0 => return bounds.start..bounds.end - (bounds.end - bounds.start) % unit,
            1..3 => (256, 64),
            3..5 => (u64::MAX, 512),
            _ => (u64::MAX, u64::MAX),
        };
        let skip = self.rng.u64(..=skip.min(bounds.end - bounds.start));
        let start = bounds.start + skip / align * align;
        start..start + self.rng.u64(..=longest.min(bounds.end - start)) / unit * unit
    }

    fn data(&mut self, len: u64) -> Vec<u8> {
        let mut data = vec![0; len as usize];
        self.rng.fill(&mut data);
        data
    }
}

impl Drop for Run<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.calls.join("\n"));
            eprintln!("that was {}, with {:?}", self.calls[0], self.staging);
        }
    }
}
