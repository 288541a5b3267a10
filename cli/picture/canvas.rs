//! Writes SVG, and fits text to a width. Coordinates are whole pixels.

use std::borrow::Cow;

use textwrap::core::display_width;
use textwrap::{Options, WordSplitter};

pub const WIDTH: i32 = 960;
pub const MARGIN: i32 = 14;
/// From one line of text to the next.
pub const LINE: i32 = 13;

const STYLE: &str = include_str!("style.css");

/// The width of one character, in tenths of a pixel. It is an estimate, because there is no font to
/// measure.
#[derive(Clone, Copy)]
pub struct CharWidth(i32);

impl CharWidth {
    /// Names and captions can hold anything, so they are set in monospace, whose width is known.
    pub const NAME: Self = Self(67);
    pub const HEADING: Self = Self(85);
    /// The width for the library's own messages, in the widest of the usual sans-serif fonts.
    pub const WORDS: Self = Self(60);

    pub fn width(self, text: &str) -> i32 {
        display_width(text) as i32 * self.0 / 10
    }

    /// Wraps `text`, and ends it with an ellipsis if it needs more lines.
    pub fn fit(self, text: &str, width: i32, max_lines: usize) -> Vec<String> {
        let columns = (width * 10 / self.0).max(2) as usize;
        // The length is limited first, because zero-width characters would never fill a line.
        let text: String = text.chars().take(4 * columns * max_lines).map(printable).collect();
        let options = Options::new(columns).word_splitter(WordSplitter::NoHyphenation);
        let mut lines: Vec<_> =
            textwrap::wrap(&text, options).into_iter().map(Cow::into_owned).collect();
        if lines.len() > max_lines {
            let mut last = lines.split_off(max_lines - 1).join(" ");
            while display_width(&last) >= columns {
                last.pop();
            }
            lines.push(last.trim_end().to_owned() + "…");
        }
        lines
    }
}

#[derive(Default)]
pub struct Canvas {
    body: String,
    /// The y coordinate down to which the canvas has been used.
    pub y: i32,
}

impl Canvas {
    pub fn rect(&mut self, class: &str, x: i32, y: i32, width: i32, height: i32) {
        self.body += &format!(
            "<rect class=\"{class}\" x=\"{x}\" y=\"{y}\" width=\"{width}\" height=\"{height}\"/>\n"
        );
    }

    pub fn path(&mut self, class: &str, path: &str) {
        self.body += &format!("<path class=\"{class}\" d=\"{path}\"/>\n");
    }

    pub fn circle(&mut self, class: &str, x: i32, y: i32, radius: i32) {
        self.body += &format!("<circle class=\"{class}\" cx=\"{x}\" cy=\"{y}\" r=\"{radius}\"/>\n");
    }

    /// Draws text with its baseline at `y`.
    pub fn text(&mut self, class: &str, x: i32, y: i32, text: &str) {
        let text = escape(text);
        self.body += &format!("<text class=\"{class}\" x=\"{x}\" y=\"{y}\">{text}</text>\n");
    }

    /// Draws text that came from the user. A box clips it, because a fallback font can be of any
    /// width.
    pub fn label(&mut self, class: &str, x: i32, y: i32, width: i32, lines: &[String]) {
        let (top, height) = (y - LINE, lines.len() as i32 * LINE + 5);
        self.body += &format!("<svg x=\"{x}\" y=\"{top}\" width=\"{width}\" height=\"{height}\">");
        let start = if class.contains("centred") { width / 2 } else { 0 };
        (1..).zip(lines).for_each(|(row, line)| self.text(class, start, row * LINE, line));
        self.body += "</svg>\n";
    }

    /// Groups all that `draw` adds. An SVG viewer shows `tooltip` over the group, unless it is
    /// empty.
    pub fn group(&mut self, class: &str, tooltip: &str, draw: impl FnOnce(&mut Self)) {
        self.body += &format!("<g class=\"{class}\">");
        if !tooltip.is_empty() {
            self.body += &title(tooltip);
        }
        draw(self);
        self.body += "</g>\n";
    }

    /// Lays another canvas over this one.
    pub fn overlay(&mut self, other: Self) {
        self.body += &other.body;
    }

    pub fn finish(self, name: &str) -> String {
        let (height, title, body) = (self.y + MARGIN, title(name), self.body);
        // A checkout may have changed the style sheet's line ends.
        let style = STYLE.replace('\r', "");
        format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{WIDTH}\" height=\"{height}\" \
             viewBox=\"0 0 {WIDTH} {height}\" role=\"img\">\n{title}\n<style>\n{style}</style>\n\
             <rect class=\"page\" x=\".5\" y=\".5\" width=\"{}\" height=\"{}\" rx=\"8\"/>\n{body}</svg>\n",
            WIDTH - 1,
            height - 1
        )
    }
}

fn title(text: &str) -> String {
    const MAX_CHARACTERS: usize = 400;
    format!("<title>{}</title>", escape(&String::from_iter(text.chars().take(MAX_CHARACTERS))))
}

fn escape(text: &str) -> String {
    let text: String = text.chars().map(printable).collect();
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

/// Replaces the characters that cannot be shown. XML cannot hold most control characters, and a
/// bidirectional control would reverse the neighbouring text too.
fn printable(character: char) -> char {
    match character {
        _ if character.is_whitespace() => ' ',
        '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{fffe}' | '\u{ffff}' => '\u{fffd}',
        _ if character.is_control() => '\u{fffd}',
        _ => character,
    }
}
