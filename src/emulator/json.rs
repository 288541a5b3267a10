//! Reads hand-written JSON. Field names match in either letter case, and every error has a line.
//!
//! A [`Value`] is a slice of the text whose syntax has been checked, and which is parsed further
//! only on request. A value therefore knows its line, and no integer is rounded through a float.
//!
//! The `vkstage` binary includes this file too, so it imports only its sibling `text`.

use std::fmt;

use serde::de::{Deserializer as _, MapAccess, Visitor};
use serde_json::{Deserializer, value::RawValue};

use super::text::FileError;

/// Splits text into its top-level values, whether each has one line or many.
pub fn values(text: &str) -> Result<Vec<Value<'_>>, FileError> {
    let mut cursor = Cursor { rest: text, line: 1 };
    let mut stream = Deserializer::from_str(text).into_iter::<&RawValue>();
    let mut values = Vec::new();
    while let Some(next) = stream.next() {
        match next {
            Ok(raw) => values.push(cursor.advance_to(raw.get())),
            Err(error) => {
                let start = cursor.advance_to(&text[stream.byte_offset()..]).line;
                return Err(syntax_error(text, &error, start));
            }
        }
    }
    Ok(values)
}

fn syntax_error(text: &str, error: &serde_json::Error, start: usize) -> FileError {
    let cause = common_mistake(text, error).map_or_else(|| without_position(error), str::to_owned);
    if error.is_eof() {
        return FileError::at(start, "the file ends before the JSON value that starts here does");
    }
    // A line break inside a string is reported as column 0 of the line after it.
    let (line, place) = match error.column() {
        0 => (error.line().saturating_sub(1), "the end of the line".to_owned()),
        column => (error.line(), format!("column {column}")),
    };
    let mut cause = format!("invalid JSON at {place}: {cause}");
    if line != start {
        cause += &format!(" (in the value that starts on line {start})");
    }
    FileError::at(line, cause)
}

/// Recognises a trailing comma or a comment, which other formats allow and JSON does not. The
/// parser's own message would say only what it expected instead.
fn common_mistake(text: &str, error: &serde_json::Error) -> Option<&'static str> {
    let lines_before = text.split_inclusive('\n').take(error.line().checked_sub(1)?);
    let position = lines_before.map(str::len).sum::<usize>() + error.column().checked_sub(1)?;
    let (before, after) = text.split_at_checked(position)?;
    match after.as_bytes() {
        [b']' | b'}', ..] if before.trim_end().ends_with(',') => Some("trailing comma"),
        [b'/', b'/' | b'*', ..] | [b'#', ..] => Some("JSON has no comments"),
        _ => None,
    }
}

fn without_position(error: &serde_json::Error) -> String {
    let message = error.to_string();
    message.split(" at line ").next().unwrap_or(&message).to_owned()
}

/// One well-formed JSON value.
#[derive(Clone, Copy, Debug)]
pub struct Value<'a> {
    /// The value's source text.
    pub text: &'a str,
    /// The line that the value starts on, counted from 1.
    pub line: usize,
    /// The name of the field that holds this value, or the list that it is in. Empty at the top
    /// level.
    field: &'static str,
}

impl<'a> Value<'a> {
    /// An error at this value's line, which names its field.
    pub fn error(&self, cause: impl fmt::Display) -> FileError {
        match self.field {
            "" => FileError::at(self.line, cause),
            field => FileError::at(self.line, format!("`{field}`: {cause}")),
        }
    }

    pub fn expected(&self, what: impl fmt::Display) -> FileError {
        let first_line = self.text.lines().next().unwrap_or_default();
        let shown: String = first_line.chars().take(40).collect();
        let cut = if shown.len() < self.text.len() { "..." } else { "" };
        self.error(format!("expected {what}, found {shown}{cut}"))
    }

    pub fn u64(&self) -> Result<u64, FileError> {
        self.integer(u64::MAX)
    }

    pub fn u32(&self) -> Result<u32, FileError> {
        self.integer(u32::MAX)
    }

    fn integer<T: std::str::FromStr + fmt::Display>(&self, max: T) -> Result<T, FileError> {
        // Scripts write `16.0` for the result of a division.
        let digits = self.text.trim_end_matches('0').strip_suffix('.').unwrap_or(self.text);
        digits.parse().map_err(|_| self.expected(format!("a whole number from 0 to {max}")))
    }

    #[allow(dead_code, reason = "case files have booleans, and layouts do not")]
    pub fn bool(&self) -> Result<bool, FileError> {
        self.text.parse().map_err(|_| self.expected("true or false"))
    }

    pub fn string(&self) -> Result<String, FileError> {
        serde_json::from_str(self.text).map_err(|_| self.expected("a string"))
    }

    /// Looks this string up in `choices`, ignoring letter case.
    pub fn one_of<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T, FileError> {
        let typed = self.string().unwrap_or_default();
        let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(&typed));
        found.map(|&(_, meaning)| meaning).ok_or_else(|| {
            let names: Vec<_> = choices.iter().map(|&(name, _)| name).collect();
            self.expected(format!("one of {}", names.join(", ")))
        })
    }

    pub fn array(&self) -> Result<Vec<Value<'a>>, FileError> {
        let elements: Vec<&RawValue> =
            serde_json::from_str(self.text).map_err(|_| self.expected("a list"))?;
        let mut cursor = self.cursor();
        let locate =
            |raw: &'a RawValue| Value { field: self.field, ..cursor.advance_to(raw.get()) };
        Ok(elements.into_iter().map(locate).collect())
    }

    /// The value's fields. Two with the same name, in any letter case, are an error.
    pub fn object(&self) -> Result<Object<'a>, FileError> {
        let entries = Deserializer::from_str(self.text)
            .deserialize_map(Entries)
            .map_err(|_| self.expected("an object"))?;
        let mut cursor = self.cursor();
        let mut seen = std::collections::HashSet::new();
        let mut fields = Vec::with_capacity(entries.len());
        for (key, value) in entries {
            let key = cursor.advance_to(key.get());
            let name = key.string()?;
            if !seen.insert(name.to_ascii_lowercase()) {
                return Err(key.error(format!("duplicate field `{name}`")));
            }
            fields.push(Field { name, line: key.line, value: cursor.advance_to(value.get()) });
        }
        Ok(Object { whole: *self, fields })
    }

    fn cursor(&self) -> Cursor<'a> {
        Cursor { rest: self.text, line: self.line }
    }
}

/// A JSON object whose field names match in either letter case.
#[derive(Debug)]
pub struct Object<'a> {
    whole: Value<'a>,
    fields: Vec<Field<'a>>,
}

#[derive(Debug)]
struct Field<'a> {
    name: String,
    line: usize,
    value: Value<'a>,
}

impl<'a> Object<'a> {
    /// Fails if the object has a field that is not in `names`. Call this before reading fields, so
    /// that a misspelt name is reported as unknown and not as a missing field.
    pub fn allow_only(&self, names: &[&str]) -> Result<(), FileError> {
        let known =
            |field: &&Field| names.iter().any(|name| name.eq_ignore_ascii_case(&field.name));
        match self.fields.iter().find(|field| !known(field)) {
            None => Ok(()),
            Some(Field { name, line, .. }) => Err(FileError::at(
                *line,
                format!("unknown field `{name}`; expected one of {}", names.join(", ")),
            )),
        }
    }

    pub fn optional(&self, name: &'static str) -> Option<Value<'a>> {
        let found = self.fields.iter().find(|field| field.name.eq_ignore_ascii_case(name))?;
        Some(Value { field: name, ..found.value })
    }

    pub fn required(&self, name: &'static str) -> Result<Value<'a>, FileError> {
        self.optional(name).ok_or_else(|| self.whole.error(format!("missing field `{name}`")))
    }
}

/// Counts lines while moving forward through a text, so that locating all its parts is one pass.
struct Cursor<'a> {
    rest: &'a str,
    line: usize,
}

impl<'a> Cursor<'a> {
    /// Moves the cursor to `part`, which must be a slice of the same text, at or after the cursor.
    fn advance_to(&mut self, part: &'a str) -> Value<'a> {
        let (passed, rest) = self.rest.split_at(part.as_ptr().addr() - self.rest.as_ptr().addr());
        self.line += passed.matches('\n').count();
        self.rest = rest;
        Value { text: part, line: self.line, field: "" }
    }
}

/// Collects an object's entries in order, keeping the duplicates that a map would drop.
struct Entries;

impl<'a> Visitor<'a> for Entries {
    type Value = Vec<(&'a RawValue, &'a RawValue)>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| map.next_entry().transpose()).collect()
    }
}
