//! The conformance cases, built in.

use std::path::Path;

use anyhow::Result;

use super::Check;
use super::watchdog::PartLog;
use crate::case::Case;
use crate::case_file;
use crate::gpu::Gpu;
use crate::replay::Run;

const FILES: [(&str, &str); 2] = [
    ("rules.jsonl", include_str!("../../tests/conformance/rules.jsonl")),
    ("programs.jsonl", include_str!("../../tests/conformance/programs.jsonl")),
];

pub fn cases() -> Result<Vec<Case>> {
    let mut cases = Vec::new();
    for (name, text) in FILES {
        cases.extend(case_file::parse(text, Path::new(name))?);
    }
    Ok(cases)
}

pub fn run(check: Check, cases: &[Case], gpu: &Gpu, log: &PartLog<()>) -> Result<()> {
    let mut open = gpu.open(check.validate)?;
    for case in cases {
        log.doing(format_args!("{} ({}:{})", case.name, case.file, case.line));
        match first_fault(case, Run::new(case, gpu, &mut open)) {
            None => log.passed(()),
            Some(fault) => log.failed(fault),
        }
        if open.device.is_lost() {
            break;
        }
    }
    log.closing(|| open.close());
    Ok(())
}

fn first_fault(case: &Case, run: Run<'_>) -> Option<String> {
    let mut steps = (1..).zip(case.steps.iter().zip(&run.steps));
    let wrong = steps.find_map(|(number, (step, ran))| {
        let expect = step.expect.as_ref().filter(|_| !ran.outcome.passed)?;
        Some(format!("step {number}, {}: expected {expect}, got {}", step.call, ran.outcome))
    });
    wrong.or(run.problems.into_iter().next())
}
