//! Limits a timeline's length. Marks that do not fit are added up into totals, and not dropped.

use std::collections::HashMap;
use std::mem::discriminant;
use std::ops::Range;

use super::lanes::Lane;
use super::mark::{Mark, MarkKind, size};
use crate::case::Step;

/// A case with more rows than this is summarised.
const MAX_ROWS: usize = 60;
/// The most rows that one group of steps has in a summary.
const MAX_GROUP_ROWS: usize = 14;
/// How many marks of a crowded step are shown before the rest are added up.
const LEAD: usize = 4;

/// One step, or several added up, with the marks of each GPU.
pub struct StepGroup {
    pub steps: Range<usize>,
    pub marks: Vec<Vec<Mark>>,
}

/// Groups the steps for drawing. `runs` holds the marks of each GPU, by step.
pub fn step_groups(steps: &[Step], runs: &[Vec<Vec<Mark>>]) -> Vec<StepGroup> {
    let rows = |step: usize| runs.iter().map(|run| run[step].len()).fold(1, usize::max);
    let is_long = (0..steps.len()).map(rows).sum::<usize>() > MAX_ROWS;
    let (mut step_groups, mut start, mut used) = (Vec::new(), 0, 0);
    while start < steps.len() {
        let end = match is_long {
            true if used >= MAX_ROWS => steps.len(),
            true => start + repeats(steps, start).max(1),
            false => start + 1,
        };
        let marks = runs.iter().map(|run| match &run[start..end] {
            [marks] if !is_long || marks.len() <= MAX_GROUP_ROWS => marks.clone(),
            [marks] => [&marks[..LEAD], &add_up(&marks[LEAD..], MAX_GROUP_ROWS - LEAD)].concat(),
            steps => add_up(steps.iter().flatten(), MAX_GROUP_ROWS),
        });
        let marks: Vec<_> = marks.collect();
        used += marks.iter().map(Vec::len).fold(1, usize::max);
        step_groups.push(StepGroup { steps: start..end, marks });
        start = end;
    }
    step_groups
}

/// How many steps from `start` on have the op of the step before it.
fn repeats(steps: &[Step], start: usize) -> usize {
    let op = steps[..start].last().map(|step| discriminant(&step.call));
    let is_repeat = |step: &&Step| step.caption.is_none() && Some(discriminant(&step.call)) == op;
    steps[start..].iter().take_while(is_repeat).count()
}

/// Replaces the marks that have the same kind and lanes with one total, at the position of the last
/// of them.
fn add_up<'a>(marks: impl IntoIterator<Item = &'a Mark>, max_rows: usize) -> Vec<Mark> {
    let mut groups = HashMap::new();
    for (index, mark) in marks.into_iter().enumerate() {
        let key = (mark.kind, mark.from, mark.to);
        let (count, bytes) =
            groups.get(&key).map_or((0, 0), |&(_, _, count, bytes)| (count, bytes));
        groups.insert(key, (index, mark, count + 1, bytes + mark.bytes));
    }
    let mut groups = Vec::from_iter(groups.into_values());
    // Failures come last, where they are never cut.
    groups.sort_by_key(|&(index, mark, ..)| (mark.kind == MarkKind::Failure, index));
    let final_pending =
        groups.iter().max_by_key(|group| group.0).map(|group| group.1.after.clone());

    let mut sums = Vec::new();
    if groups.len() > max_rows {
        let cut: u64 = groups.drain(..=groups.len() - max_rows).map(|group| group.2).sum();
        let note = Mark::symbol(MarkKind::Note, Lane::Cpu, format!("{cut} other events, and:"));
        sums.push(Mark { after: groups[0].1.after.clone(), ..note });
    }
    sums.extend(groups.into_iter().map(|(_, last, count, bytes)| {
        let total = if bytes > 0 { format!(": {}", size(bytes)) } else { String::new() };
        match count {
            1 => last.clone(),
            _ => {
                Mark { words: format!("{count} × {}{total}", last.kind.names().1), ..last.clone() }
            }
        }
    }));
    if let Some((last, pending)) = sums.last_mut().zip(final_pending) {
        last.after = pending;
    }
    sums
}
