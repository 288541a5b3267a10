//! One JSON document, for programs.

use std::io::{self, Write};

use serde_json::{Map, Value, json};
use vkstage::{Decision, Event};

use super::Report;
use crate::case::{Case, Step};
use crate::info;
use crate::outcome::{Expectation, hex, state_name};
use crate::replay::{Run, StepRun, Tally};

/// Writes each case on a line of its own as it ends, so that a long run is never all in memory.
pub struct Json<W> {
    out: W,
    explain: bool,
    started: bool,
}

impl<W> Json<W> {
    pub fn new(out: W, explain: bool) -> Self {
        Self { out, explain, started: false }
    }

    fn run(&self, case: &Case, run: &Run<'_>) -> Value {
        let steps = case.steps.iter().zip(&run.steps).map(|(step, ran)| self.step(step, ran));
        let mut value = json!({
            "gpu": run.gpu.name,
            "passed": run.passed(),
            "problems": run.problems,
            "steps": steps.collect::<Value>(),
        });
        if self.explain {
            value["device"] = info::device_json(&run.info);
            value["totals"] = run.totals.iter().collect();
        }
        value
    }

    fn step(&self, step: &Step, StepRun { outcome, events, .. }: &StepRun) -> Value {
        let mut value = json!({
            "line": step.line,
            "call": step.call.to_string(),
            "expect": step.expect.as_ref().map(result),
            "got": result(&outcome.got),
            "message": outcome.message,
            "passed": outcome.passed,
        });
        if self.explain {
            value["caption"] = json!(step.caption);
            value["events"] = events.iter().map(event).collect();
        }
        value
    }
}

impl<W: Write> Report for Json<W> {
    fn case(&mut self, case: &Case, runs: &[Run<'_>]) -> io::Result<()> {
        let value = json!({
            "name": case.name,
            "file": case.file,
            "line": case.line,
            "caption": case.caption,
            "runs": runs.iter().map(|run| self.run(case, run)).collect::<Value>(),
        });
        let before = if std::mem::replace(&mut self.started, true) { "," } else { r#"{"cases":["# };
        write!(self.out, "{before}\n{value}")
    }

    fn finish(&mut self, Tally { passed, failed }: Tally) -> io::Result<()> {
        writeln!(self.out, "\n],\"passed\":{passed},\"failed\":{failed}}}")
    }
}

/// A result as JSON, in the form of a case file's `expect`.
fn result(result: &Expectation) -> Value {
    match result {
        Expectation::Success => json!({}),
        Expectation::Bytes(bytes) => json!({ "bytes": hex(bytes) }),
        Expectation::Crc32(sum) => json!({ "crc32": sum }),
        Expectation::State(state) => json!({ "state": state_name(*state) }),
        Expectation::Error(kind) => json!({ "error": kind.to_string() }),
    }
}

fn event(event: &Event) -> Value {
    let mut fields = Map::new();
    // Each row gives a variant of `Decision`, its number and boolean fields, and after a `;` its
    // enum field.
    macro_rules! variants {
        ($($variant:ident { $($plain:ident),* $(; $named:ident)? })*) => {
            match event.decision {
                $(Decision::$variant { $($plain,)* $($named,)? .. } => {
                    $(fields.insert(stringify!($plain).into(), json!($plain));)*
                    $(fields.insert(stringify!($named).into(), json!(format!("{:?}", $named)));)?
                    stringify!($variant)
                })*
                _ => "Other",
            }
        };
    }
    let kind = variants! {
        MemoryChosen { size, packed; purpose }
        BlockAllocated { size, memory_type }
        BlockFreed { size, memory_type }
        AllocationFailed { size, memory_type }
        FreeDeferred { serial }
        DirectWrite { offset, size }
        StagedWrite { offset, size; reason }
        DirectRead { offset, size }
        StagedRead { size }
        Mapped { offset, size; route }
        ZeroedOnCpu { offset, size }
        ZeroedOnGpu { offset, size }
        TextureZeroed { mip_level, layer }
        MipGenerated { mip_level }
        LoadsCopied { size, regions, commands, barriers, transfer_queue }
        Loaded { size }
        FramePushed { pushes, size }
        WritesCopied { writes, regions, commands }
        ZerosCopied { regions, commands }
        WritesScattered { regions }
        Copied { size }
        Cleared { offset, size }
        Flushed { ranges, size }
        Invalidated { size }
        Barrier { ; reason }
        Submitted { serial; reason }
        Waited { serial; reason }
        EventsDropped { count }
    };
    let mut value = Value::Object(fields);
    if let Decision::MemoryChosen { choice, .. } = &event.decision {
        value["choice"] = info::choice_json(choice);
    }
    value["kind"] = json!(kind);
    value["buffer"] = json!(event.label());
    value["text"] = json!(event.decision.to_string());
    value
}
