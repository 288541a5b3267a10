//! The shapes that a timeline and its legend share. They take their colour from their group.

use super::canvas::Canvas;
use super::mark::MarkKind;
use super::strip::{CELLS, Cell, Strip};

pub const STRIP_WIDTH: i32 = CELLS as i32;

pub fn arrow(canvas: &mut Canvas, from: i32, to: i32, y: i32) {
    let back = 7 * (from - to).signum();
    canvas.path("line", &format!("M{from} {y}H{}", to + back));
    canvas.path("solid", &format!("M{to} {y}l{back} -4v8z"));
}

/// Draws the symbol for a mark that stays on one lane.
pub fn symbol(canvas: &mut Canvas, kind: MarkKind, x: i32, y: i32) {
    match kind {
        MarkKind::Submit => canvas.path("solid", &format!("M{} {}h16l-8 11z", x - 8, y - 5)),
        MarkKind::Barrier => canvas.path("line", &format!("M{} {}h22m0 4h-22", x - 11, y - 2)),
        MarkKind::Failure => {
            canvas.path("line", &format!("M{} {}l10 10m0 -10l-10 10", x - 5, y - 5))
        }
        MarkKind::Wait => canvas.rect("solid", x - 4, y - 9, 8, 18),
        MarkKind::Map | MarkKind::Cache | MarkKind::Note => canvas.circle("hollow", x, y, 4),
        _ => canvas.circle("solid", x, y, 4),
    }
}

pub fn strip(canvas: &mut Canvas, strip: &Strip, centre: i32, y: i32) {
    let (left, top, height) = (centre - STRIP_WIDTH / 2, y - 5, 10);
    let mut x = left;
    for cells in strip.chunk_by(PartialEq::eq) {
        let class = match cells[0] {
            Cell::NeverWritten => "blank",
            Cell::Written => "written",
            Cell::Zeroed => "zeroed",
            Cell::Fresh => "solid",
        };
        canvas.rect(class, x, top, cells.len() as i32, height);
        x += cells.len() as i32;
    }
    canvas.rect("frame", left - 1, top, STRIP_WIDTH + 2, height);
}
