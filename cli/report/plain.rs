//! Failures, and the results of steps that have no `expect`.

use std::io::{self, Write};

use super::Report;
use crate::case::Case;
use crate::replay::{Run, Tally};

pub struct Plain<W>(pub W);

impl<W: Write> Report for Plain<W> {
    fn case(&mut self, case: &Case, runs: &[Run<'_>]) -> io::Result<()> {
        let out = &mut self.0;
        let has_results_to_show = case.steps.iter().any(|step| step.expect.is_none());
        for run in runs.iter().filter(|run| has_results_to_show || !run.passed()) {
            let verdict = if run.passed() { "ok" } else { "FAILED" };
            let Case { name, file, line, .. } = case;
            writeln!(out, "{verdict} {name} ({file}:{line}) on {}", run.gpu.name)?;
            for (number, (step, ran)) in (1..).zip(case.steps.iter().zip(&run.steps)) {
                let (call, outcome) = (&step.call, &ran.outcome);
                match &step.expect {
                    None => writeln!(out, "  step {number}, {call} -> {outcome}")?,
                    Some(_) if outcome.passed => {}
                    Some(expect) => {
                        writeln!(out, "  step {number} (line {}), {call}", step.line)?;
                        writeln!(out, "    expected {expect}\n    got      {outcome}")?;
                    }
                }
            }
            run.problems.iter().try_for_each(|problem| writeln!(out, "  {problem}"))?;
        }
        Ok(())
    }

    fn finish(&mut self, tally: Tally) -> io::Result<()> {
        writeln!(self.0, "{tally}")
    }
}
