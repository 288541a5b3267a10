//! Draws one GPU's lanes and marks.
//!
//! A mark's text is placed to the right of the queue lanes, so that it does not hide the bars and
//! lines of outstanding work.

use vkstage::Options;

use super::canvas::{Canvas, CharWidth, LINE};
use super::lanes::{Lane, QueueKind, ResourceLanes};
use super::mark::{Mark, MarkKind, PendingWork};
use super::shapes::{self, STRIP_WIDTH};

const CPU_WIDTH: i32 = 30;
const STAGING_WIDTH: i32 = 60;
const NARROWEST_RESOURCE: i32 = 58;
/// The width of the staging gauge when staging is at its cap.
const GAUGE_WIDTH: i32 = 44;
/// The x offsets of the lines that stand for writes waiting in staging, from the middle of the
/// staging lane. Further writes share the last line.
const WAITING_WRITE_X: [i32; 5] = [0, -8, 8, -16, 16];

pub struct Panel<'a> {
    left: i32,
    right: i32,
    queues: &'a [QueueKind],
    resources: &'a ResourceLanes<'a>,
    pending: PendingWork,
    /// The y coordinate down to which the bars of `pending` have been drawn.
    drawn_to: i32,
    /// The y coordinate at which each waiting write's line starts.
    waiting_write_tops: Vec<i32>,
    /// The bars and lines of outstanding work. They are two layers, both drawn under the marks.
    bars: Canvas,
    lines: Canvas,
}

/// The width of the staging gauge, in proportion to the staged bytes.
pub fn gauge(pending: &PendingWork) -> i32 {
    let cap = Options::default().staging_cap;
    (pending.staged.min(cap) * GAUGE_WIDTH as u64 / cap) as i32
}

fn width_before_resources(queues: &[QueueKind]) -> i32 {
    CPU_WIDTH + STAGING_WIDTH + queues.iter().map(|queue| queue.width()).sum::<i32>()
}

impl<'a> Panel<'a> {
    /// How many resources can have lanes beside these queues.
    pub fn capacity(width: i32, queues: &[QueueKind]) -> usize {
        ((width - width_before_resources(queues)) / NARROWEST_RESOURCE) as usize
    }

    pub fn new(
        left: i32,
        width: i32,
        queues: &'a [QueueKind],
        resources: &'a ResourceLanes<'a>,
    ) -> Self {
        let (pending, drawn_to, waiting_write_tops, bars, lines) = Default::default();
        Self {
            left,
            right: left + width,
            queues,
            resources,
            pending,
            drawn_to,
            waiting_write_tops,
            bars,
            lines,
        }
    }

    /// Draws the lanes' headings. Each has up to two lines, with the last at `y`.
    pub fn headings(&self, canvas: &mut Canvas, y: i32) {
        for (lane, heading, width) in self.lanes() {
            let lines = CharWidth::NAME.fit(heading, width - 2, 2);
            let (x, y) = (self.x(lane) - width / 2, y - (lines.len() as i32 - 1) * LINE);
            let class = match lane {
                Lane::Resource(_) => "name centred strong",
                _ => "name centred",
            };
            canvas.group("lane", heading, |canvas| canvas.label(class, x, y, width, &lines));
        }
    }

    /// Draws a mark below `top`, and returns where it ends.
    pub fn mark(&mut self, canvas: &mut Canvas, mark: &Mark, top: i32) -> i32 {
        let mut lines = CharWidth::WORDS.fit(&mark.words, self.right - self.resources_left(), 3);
        lines.retain(|line| !line.is_empty());
        let words_height = lines.len() as i32 * LINE;
        let is_under_words = [mark.from, mark.to].iter().any(|it| matches!(it, Lane::Resource(_)));
        let (y, bottom) = match is_under_words {
            true => (top + words_height + 9, top + words_height + 18),
            false => (top + 8, top + words_height.max(LINE) + 6),
        };
        let merged = self.advance(&mark.after, mark.kind == MarkKind::Merge, y);

        // The text starts above the mark's left end, or as near to that as fits in the panel.
        let width = lines.iter().map(|line| CharWidth::WORDS.width(line)).max().unwrap_or(0);
        let start = self.x(mark.from).min(self.x(mark.to)) - STRIP_WIDTH / 2;
        let x = start.min(self.right - width - 8).max(self.resources_left());

        canvas.group(&format!("mark {}", mark.kind.names().0), "", |canvas| {
            canvas.rect("blank", x, top + 1, (width + 8).min(self.right - x), words_height + 1);
            for (row, line) in (1..).zip(&lines) {
                canvas.text("words", x, top + row * LINE - 1, line);
            }
            self.shape(canvas, mark, merged, y);
        });
        bottom
    }

    /// Ends the lanes at `bottom`, and returns the background that goes under the marks.
    pub fn finish(mut self, top: i32, bottom: i32) -> Canvas {
        self.advance(&PendingWork::default(), false, bottom);
        let mut canvas = Canvas::default();
        for (lane, ..) in self.lanes() {
            let x = self.x(lane);
            match lane {
                Lane::Staging => {
                    canvas.rect("band", x - GAUGE_WIDTH / 2, top, GAUGE_WIDTH, bottom - top);
                }
                _ => canvas.path("rule", &format!("M{x} {top}V{bottom}")),
            }
        }
        canvas.overlay(self.bars);
        canvas.overlay(self.lines);
        canvas
    }

    fn shape(&self, canvas: &mut Canvas, mark: &Mark, merged: bool, y: i32) {
        let (mut from, mut to) = (self.x(mark.from), self.x(mark.to));
        if mark.from == mark.to {
            if mark.strip.is_none() {
                shapes::symbol(canvas, mark.kind, to, y);
            }
        } else {
            if mark.strip.is_some() {
                to += (from - to).signum() * (STRIP_WIDTH / 2 + 2);
            } else if mark.to == Lane::Staging && mark.kind == MarkKind::CpuCopy {
                to += WAITING_WRITE_X[self.waiting_write_tops.len().saturating_sub(1)];
            } else if mark.kind == MarkKind::Wait {
                shapes::symbol(canvas, mark.kind, to, y);
                to += 5;
            }
            if merged {
                from += GAUGE_WIDTH / 2;
            } else if mark.kind != MarkKind::Wait {
                canvas.circle("solid", from, y, 3);
            }
            shapes::arrow(canvas, from, to, y);
            if let Some(queue) = mark.queue.filter(|&queue| mark.to != Lane::Queue(queue)) {
                canvas.circle("solid", self.x(Lane::Queue(queue)), y, 4);
            }
        }
        mark.strip.iter().for_each(|strip| shapes::strip(canvas, strip, self.x(mark.to), y));
    }

    /// Draws the outstanding work down to `y`, and replaces it with `pending`. Returns whether the
    /// lines of any waiting writes were merged into a copy.
    fn advance(&mut self, pending: &PendingWork, merges: bool, y: i32) -> bool {
        let (staging, top) = (self.x(Lane::Staging), self.drawn_to);
        if gauge(pending) != gauge(&self.pending) || pending.busy != self.pending.busy {
            if let width @ 1.. = gauge(&self.pending) {
                self.bars.rect("gauge", staging - GAUGE_WIDTH / 2, top, width, y - top);
            }
            for &queue in &self.pending.busy {
                self.bars.rect("busy", self.x(Lane::Queue(queue)) - 6, top, 12, y - top);
            }
            self.drawn_to = y;
        }
        self.pending = pending.clone();

        let waiting = pending.waiting.min(WAITING_WRITE_X.len());
        let merged = merges && waiting < self.waiting_write_tops.len();
        for (index, start) in self.waiting_write_tops.iter().enumerate().skip(waiting) {
            let (x, exit) = (staging + WAITING_WRITE_X[index], staging + GAUGE_WIDTH / 2);
            self.lines.path(
                "strand line",
                &match merged {
                    true => format!("M{x} {start}V{}Q{x} {y} {exit} {y}", y - 18),
                    false => format!("M{x} {start}V{y}"),
                },
            );
        }
        self.waiting_write_tops.resize(waiting, y);
        merged
    }

    /// Each lane, with its heading and width.
    fn lanes(&self) -> impl Iterator<Item = (Lane, &'a str, i32)> {
        let fixed = [(Lane::Cpu, "CPU", CPU_WIDTH), (Lane::Staging, "staging", STAGING_WIDTH)];
        let queues = self.queues.iter().map(|&it| (Lane::Queue(it), it.heading(), it.width()));
        let headings = &self.resources.headings;
        let width = (self.right - self.resources_left()) / headings.len().max(1) as i32;
        let resources = headings.iter().enumerate();
        let resources = resources.map(move |(index, it)| (Lane::Resource(index), &**it, width));
        fixed.into_iter().chain(queues).chain(resources)
    }

    fn resources_left(&self) -> i32 {
        self.left + width_before_resources(self.queues)
    }

    /// The middle of a lane.
    fn x(&self, wanted: Lane) -> i32 {
        let mut x = self.left;
        for (lane, _, width) in self.lanes() {
            if lane == wanted {
                return x + width / 2;
            }
            x += width;
        }
        x
    }
}
