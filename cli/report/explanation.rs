//! What each call really did, with a column for each GPU.

use std::collections::BTreeSet;
use std::io::{self, Write};

use vkstage::{Decision, Event};

use super::Report;
use crate::case::{Case, Step};
use crate::info;
use crate::outcome::{Expectation, Outcome};
use crate::replay::{Run, StepRun, Tally};
use crate::text_layout::{self, columns, paragraph};

pub struct Explanation<W>(pub W);

impl<W: Write> Report for Explanation<W> {
    fn case(&mut self, case: &Case, runs: &[Run<'_>]) -> io::Result<()> {
        let out = &mut self.0;
        text_layout::heading(out, &case.name)?;
        case.caption.iter().try_for_each(|caption| paragraph(out, "", caption))?;
        writeln!(out)?;
        columns(out, runs.iter().map(introduction))?;

        for (index, step) in case.steps.iter().enumerate() {
            let ran: Vec<_> = runs.iter().map(|run| &run.steps[index]).collect();
            if index == 0 || step.caption.is_some() {
                writeln!(out)?;
            }
            step.caption.iter().try_for_each(|caption| paragraph(out, "# ", caption))?;
            paragraph(out, &format!("{:>3} ", index + 1), &step.call.to_string())?;
            explain(out, step, &ran)?;
        }

        writeln!(out, "\nTotals")?;
        columns(out, runs.iter().map(|run| totals(run, runs)))?;
        if runs.iter().any(|run| !run.problems.is_empty()) {
            writeln!(out, "\nFAILED")?;
            columns(out, runs.iter().map(|run| run.problems.clone()))?;
        }
        writeln!(out)
    }

    fn finish(&mut self, tally: Tally) -> io::Result<()> {
        writeln!(self.0, "{tally}")
    }
}

/// The heading of a GPU's column: its name, and the flags of each memory type that its events
/// mention.
fn introduction(run: &Run<'_>) -> Vec<String> {
    let events = run.steps.iter().flat_map(|step| &step.events);
    let used = events.filter_map(|event| match event.decision {
        Decision::MemoryChosen { choice, .. } => Some(choice.memory_type),
        Decision::BlockAllocated { memory_type, .. }
        | Decision::AllocationFailed { memory_type, .. } => Some(memory_type),
        _ => None,
    });
    let describe = |index: u32| {
        let flags = run.info.memory.memory_types[index as usize].property_flags;
        format!("type {index}: {}", info::flag_names(flags).join(" "))
    };
    let title = format!("{}: {}", run.gpu.name, info::memory_model(&run.info));
    std::iter::once(title).chain(used.collect::<BTreeSet<_>>().into_iter().map(describe)).collect()
}

/// Prints one step's events in a column for each GPU, and then its result. The result is printed
/// once if all the GPUs agree, as they do unless something is wrong.
fn explain(out: &mut impl Write, step: &Step, ran: &[&StepRun]) -> io::Result<()> {
    let agreed = ran.iter().all(|other| other.outcome == ran[0].outcome);
    let column = |ran: &&StepRun| {
        let events = ran.events.iter().map(|event| wording(event, step));
        events.chain(result(step, &ran.outcome).filter(|_| !agreed)).collect()
    };
    columns(out, ran.iter().map(column))?;
    let shared = result(step, &ran[0].outcome).filter(|_| agreed);
    shared.iter().try_for_each(|result| paragraph(out, text_layout::MARGIN, result))
}

/// An event's text. It names the resource only if that is not the step's own.
fn wording(event: &Event, step: &Step) -> String {
    match event.label() == step.call.resource() {
        true => event.decision.to_string(),
        false => event.to_string(),
    }
}

fn result(step: &Step, outcome: &Outcome) -> Option<String> {
    match &step.expect {
        Some(expect) if !outcome.passed => {
            Some(format!("FAILED: expected {expect}, got {outcome}"))
        }
        _ if outcome.got == Expectation::Success => None,
        _ => Some(format!("-> {outcome}")),
    }
}

/// One run's counters. It lists every counter that is above 0 on any GPU, so that the columns line
/// up.
fn totals(run: &Run<'_>, all: &[Run<'_>]) -> Vec<String> {
    let moved =
        |name| all.iter().flat_map(|run| run.totals.iter()).any(|it| it.0 == name && it.1 > 0);
    let row = |(name, count): (&str, u64)| {
        let name = name.replace('_', " ").replace("cpu", "CPU").replace("gpu", "GPU");
        format!("{name:<22}{count:>10}")
    };
    run.totals.iter().filter(|&(name, _)| moved(name)).map(row).collect()
}
