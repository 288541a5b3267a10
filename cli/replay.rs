//! Runs cases on GPUs, and hands each one's results to a report.

use std::ops::Range;

use anyhow::{Context, Result};
use vkstage::{Counters, DeviceInfo, Event};

use crate::call_runner::CallRunner;
use crate::case::{Call, Case};
use crate::gpu::{Gpu, OpenGpu};
use crate::outcome::Outcome;
use crate::report::Report;

pub struct Replay<'a> {
    pub cases: &'a [Case],
    pub gpus: &'a [Gpu],
    pub validate: bool,
    /// Whether each case gets a new device. Otherwise the cases share one, and so reuse one
    /// another's memory.
    pub device_per_case: bool,
}

/// One case on one GPU.
pub struct Run<'a> {
    pub gpu: &'a Gpu,
    pub info: DeviceInfo,
    /// One for each of the case's steps.
    pub steps: Vec<StepRun>,
    pub totals: Counters,
    /// Validation messages, emulator violations and leaks.
    pub problems: Vec<String>,
}

pub struct StepRun {
    pub outcome: Outcome,
    pub events: Vec<Event>,
    /// Where in its frame ring each of the step's pushes went.
    pub pushed: Vec<Range<u64>>,
}

/// The numbers of runs that passed and failed. A case counts once for each GPU.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub passed: usize,
    pub failed: usize,
}

impl Replay<'_> {
    pub fn run(&self, report: &mut dyn Report) -> Result<Tally> {
        let mut calls = self.cases.iter().flat_map(|case| &case.steps).map(|step| &step.call);
        if calls.any(|it| matches!(it, Call::CreateTexture { .. } | Call::LoadTexture { .. })) {
            self.gpus.iter().try_for_each(Gpu::check_textures)?;
        }

        let mut tally = Tally::default();
        let batch_size = if self.device_per_case { 1 } else { self.cases.len().max(1) };
        for batch in self.cases.chunks(batch_size) {
            let open = |gpu: &Gpu| gpu.open(self.validate).context(format!("GPU {:?}", gpu.name));
            let mut devices = self.gpus.iter().map(open).collect::<Result<Vec<_>>>()?;
            for (index, case) in batch.iter().enumerate() {
                let targets = self.gpus.iter().zip(&mut devices);
                let mut runs: Vec<_> =
                    targets.map(|(gpu, open)| Run::new(case, gpu, open)).collect();
                if index + 1 == batch.len() {
                    for (run, open) in runs.iter_mut().zip(devices.drain(..)) {
                        run.problems.extend(open.close());
                    }
                }
                let passed = runs.iter().filter(|run| run.passed()).count();
                tally.passed += passed;
                tally.failed += runs.len() - passed;
                report.case(case, &runs)?;
            }
        }
        report.finish(tally)?;
        Ok(tally)
    }
}

impl<'a> Run<'a> {
    pub fn new(case: &Case, gpu: &'a Gpu, open: &mut OpenGpu) -> Self {
        let before = open.device.counters();
        let mut runner = CallRunner::new(&open.device);
        let steps = case.steps.iter().map(|step| StepRun {
            outcome: Outcome::judge(runner.run(&step.call), step.expect.as_ref()),
            events: open.take_events(),
            pushed: runner.take_pushed(),
        });
        let steps = steps.collect();
        let totals = open.device.counters().since(&before);
        drop(runner);
        Self { gpu, info: open.device.info().clone(), steps, totals, problems: open.finish_work() }
    }

    pub fn passed(&self) -> bool {
        self.problems.is_empty() && self.steps.iter().all(|step| step.outcome.passed)
    }
}
