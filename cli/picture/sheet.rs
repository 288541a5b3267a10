//! Draws one case: the calls down the left, and beside them a panel for each GPU.

use std::mem::discriminant;

use super::canvas::{Canvas, CharWidth, LINE, MARGIN, WIDTH};
use super::lanes::{QueueKind, ResourceLanes};
use super::legend::Legend;
use super::mark::{count, size};
use super::panel::Panel;
use super::summary::{self, StepGroup};
use super::{strip, trace};
use crate::case::{Call, Case};
use crate::info;
use crate::replay::Run;

const TEXT_WIDTH: i32 = WIDTH - 2 * MARGIN;
const CALLS_WIDTH: i32 = 164;
const GUTTER: i32 = 14;

pub fn draw(canvas: &mut Canvas, legend: &mut Legend, case: &Case, runs: &[Run<'_>]) {
    let pitch = (TEXT_WIDTH - CALLS_WIDTH) / runs.len() as i32;
    let (width, left) =
        (pitch - GUTTER, |index: i32| MARGIN + CALLS_WIDTH + GUTTER + index * pitch);
    let (queues, resources, step_groups) = plan(case, runs, width);
    step_groups.iter().flat_map(|group| &group.marks).flatten().for_each(|mark| legend.note(mark));

    let heading = CharWidth::HEADING.fit(&case.name, TEXT_WIDTH, 1);
    canvas.y += 30;
    canvas.label("heading", MARGIN, canvas.y, TEXT_WIDTH, &heading);
    if let Some(caption) = &case.caption {
        let lines = CharWidth::NAME.fit(caption, TEXT_WIDTH, 3);
        canvas.label("name", MARGIN, canvas.y + 18, TEXT_WIDTH, &lines);
        canvas.y += 5 + lines.len() as i32 * LINE;
    }

    let (titles, top) = (canvas.y + 28, canvas.y + 66);
    let mut panels = Vec::new();
    canvas.text("name", MARGIN, top - 6, "calls");
    for ((index, run), queues) in (0..).zip(runs).zip(&queues) {
        gpu_title(canvas, run, left(index), titles, width);
        let panel = Panel::new(left(index), width, queues, &resources);
        panel.headings(canvas, top - 6);
        panels.push(panel);
    }

    let (mut marks, mut y) = (Canvas::default(), top);
    let mut columns = Vec::from_iter(runs.iter().map(|_| Canvas::default()));
    for group in &step_groups {
        let start = call(&mut marks, case, group, y);
        y = start + LINE + 6;
        for ((panel, column), marks) in panels.iter_mut().zip(&mut columns).zip(&group.marks) {
            y = y.max(marks.iter().fold(start, |y, mark| panel.mark(column, mark, y)));
        }
    }
    for (index, ((panel, column), run)) in (0..).zip(panels.into_iter().zip(columns).zip(runs)) {
        let divider = left(index) - GUTTER / 2;
        canvas.path("frame", &format!("M{divider} {}V{}", titles - LINE, y + 3 * LINE + 6));
        canvas.group("gpu", "", |canvas| {
            canvas.overlay(panel.finish(top, y));
            canvas.overlay(column);
            totals(canvas, run, left(index), y + LINE + 3, width);
        });
    }
    canvas.overlay(marks);
    canvas.path("frame", &format!("M{MARGIN} {y}h{TEXT_WIDTH}"));
    canvas.text("name", MARGIN, y + LINE + 3, "in all");
    canvas.y = y + 3 * LINE + 6;
}

/// Returns each GPU's queue lanes, the resource lanes, and the steps with their marks. All panels
/// have the same resource lanes, so the panel with the most queues limits their number.
fn plan<'a>(
    case: &'a Case,
    runs: &[Run<'_>],
    width: i32,
) -> (Vec<Vec<QueueKind>>, ResourceLanes<'a>, Vec<StepGroup>) {
    let queues = Vec::from_iter(runs.iter().map(trace::queues));
    let capacity = queues.iter().map(|queues| Panel::capacity(width, queues)).min();
    let resources = ResourceLanes::new(case, capacity.unwrap_or(1));
    let mut traces = Vec::from_iter(runs.iter().map(|run| trace::marks(case, run, &resources)));
    strip::paint(&mut traces, resources.shared);
    (queues, resources, summary::step_groups(&case.steps, &traces))
}

fn gpu_title(canvas: &mut Canvas, run: &Run<'_>, x: i32, y: i32, width: i32) {
    let emulated = if run.gpu.layout.is_some() { ", emulated" } else { "" };
    let model = format!(": {}{emulated}", info::memory_model(&run.info));
    // A layout's folder would crowd out its name.
    let name = run.gpu.name.rsplit(['/', '\\']).next().unwrap_or_default();
    let name = CharWidth::NAME.fit(name, width - CharWidth::NAME.width(&model), 1).concat();
    canvas.label("name strong", x, y, width, &[name + &model]);
}

/// Draws a group's caption and call below `top`, and returns the y coordinate where its marks
/// start.
fn call(canvas: &mut Canvas, case: &Case, group: &StepGroup, mut top: i32) -> i32 {
    let steps = &case.steps[group.steps.clone()];
    let (first, last) = (group.steps.start + 1, group.steps.end);
    if let [step] = steps
        && let Some(caption) = &step.caption
    {
        let lines = CharWidth::NAME.fit(caption, TEXT_WIDTH - 8, 2);
        let height = lines.len() as i32 * LINE + 5;
        canvas.rect("band", MARGIN, top, TEXT_WIDTH, height);
        canvas.label("name", MARGIN + 4, top + LINE, TEXT_WIDTH - 8, &lines);
        top += height;
    } else {
        canvas.path("rule faint", &format!("M{MARGIN} {top}h{TEXT_WIDTH}"));
    }

    let whole = steps[0].call.to_string();
    let op = whole.split(' ').next().unwrap_or_default();
    let is_one_op = steps.iter().all(|it| discriminant(&it.call) == discriminant(&steps[0].call));
    let (text, tooltip) = match steps {
        [step] => (format!("{op} {}", subject(&step.call)), format!("step {first}: {whole}")),
        _ => {
            let what = if is_one_op { op } else { "steps" };
            (format!("{} more {what}", steps.len()), format!("steps {first} to {last}, added up"))
        }
    };
    let number = if first == last { first.to_string() } else { "+".to_owned() };
    let indent = CharWidth::NAME.width(&number) + 5;
    let lines = CharWidth::NAME.fit(&text, CALLS_WIDTH + 5 - indent, 1);
    canvas.group("call", &tooltip, |canvas| {
        canvas.text("name quiet", MARGIN, top + LINE + 1, &number);
        canvas.label("name", MARGIN + indent, top + LINE + 1, CALLS_WIDTH + 5 - indent, &lines);
    });
    top + 2
}

fn subject(call: &Call) -> String {
    match call {
        Call::Encode { command_buffer, .. } => command_buffer.clone(),
        Call::Submit { command_buffers } => command_buffers.join(", "),
        _ => call.resource().unwrap_or_default().to_owned(),
    }
}

fn totals(canvas: &mut Canvas, run: &Run<'_>, x: i32, y: i32, width: i32) {
    let totals = &run.totals;
    let words = [
        format!("{} staged", size(totals.bytes_staged)),
        count(totals.copy_commands, "copy command"),
        count(totals.barriers, "barrier"),
        count(totals.submits, "submission"),
        count(totals.waits, "wait"),
    ];
    for (row, words) in (0..).zip([&words[..2], &words[2..]]) {
        canvas.label("totals", x, y + row * LINE, width, &[words.join(", ")]);
    }
    if !run.passed() {
        canvas.text("failure strong", x, y + 2 * LINE, "FAILED: the command's output says why");
    }
}
