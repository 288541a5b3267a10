//! Reads case files. Every error in a file is found here, before anything runs.

mod textures;

use std::collections::HashMap;
use std::path::Path;

use anyhow::anyhow;
use bitflags::Flags;
use vkstage::{ErrorKind, MapMode};

use crate::case::{Call, Case, Data, Elements, EncoderCommand, MAX_LOAD_BYTES, Span, Step};
use crate::json::{self, Object, Value};
use crate::outcome::{Expectation, STATES};
use crate::text::{self, FileError};

/// The most data in one step. It is twice the largest buffer, so that a case can make a write that
/// is meant not to fit.
const MAX_DATA_BYTES: u32 = 512 << 20;

const MODES: [(&str, MapMode); 2] = [("READ", MapMode::Read), ("WRITE", MapMode::Write)];

const ERRORS: [(&str, ErrorKind); 4] = [
    ("validation", ErrorKind::Validation),
    ("operation", ErrorKind::Operation),
    ("range", ErrorKind::Range),
    ("aborted", ErrorKind::Aborted),
];

type Result<T> = std::result::Result<T, FileError>;

/// The fields that an `op` can have, and how to read them.
type Syntax<T> = (&'static [&'static str], fn(&Object<'_>, &mut Scope) -> Result<T>);

const CALLS: [(&str, Syntax<Call>); 17] = [
    ("createBuffer", (&["buffer", "size", "usage", "mappedAtCreation"], create_buffer)),
    (
        "writeBuffer",
        (&["buffer", "offset", "data", "elementSize", "dataOffset", "size"], write_buffer),
    ),
    ("encode", (&["commandBuffer", "commands"], encode)),
    ("submit", (&["commandBuffers"], submit)),
    ("mapAsync", (&["buffer", "mode", "offset", "size"], map_async)),
    ("awaitMap", (&["buffer"], |step, scope| Ok(Call::AwaitMap { buffer: scope.buffer(step)? }))),
    ("getMappedRange", (&["buffer", "offset", "size", "write"], get_mapped_range)),
    ("unmap", (&["buffer"], |step, scope| Ok(Call::Unmap { buffer: scope.buffer(step)? }))),
    ("destroy", (&["buffer"], |step, scope| Ok(Call::Destroy { buffer: scope.buffer(step)? }))),
    ("mapState", (&["buffer"], |step, scope| Ok(Call::MapState { buffer: scope.buffer(step)? }))),
    (
        "readBuffer",
        (&["buffer"], |step, scope| Ok(Call::ReadBuffer { buffer: scope.buffer(step)? })),
    ),
    ("createTexture", textures::CREATE),
    ("writeTexture", textures::WRITE),
    ("readTexture", textures::READ),
    ("createFrameRing", (&["ring", "capacity", "usage"], create_frame_ring)),
    ("loadBuffer", (&["buffer", "usage", "data"], load_buffer)),
    ("loadTexture", textures::LOAD),
];

const COMMANDS: [(&str, Syntax<EncoderCommand>); 3] = [
    (
        "copyBufferToBuffer",
        (&["source", "sourceOffset", "destination", "destinationOffset", "size"], copy),
    ),
    ("clearBuffer", (&["buffer", "offset", "size"], clear)),
    ("pushToFrameRing", (&["ring", "data"], push)),
];

pub fn read(path: &Path) -> anyhow::Result<Vec<Case>> {
    parse(&text::read(path).map_err(|error| anyhow!(error.in_file(path)))?, path)
}

pub fn parse(text: &str, path: &Path) -> anyhow::Result<Vec<Case>> {
    cases(text, &path.display().to_string()).map_err(|error| anyhow!(error.in_file(path)))
}

fn cases(text: &str, file: &str) -> Result<Vec<Case>> {
    let mut cases = Vec::new();
    for value in json::values(text)? {
        // A tool that pretty-prints JSON Lines often gathers them into one list.
        let values = if value.text.starts_with('[') { value.array()? } else { vec![value] };
        for value in values {
            cases.push(case(value, file)?);
        }
    }
    if cases.is_empty() {
        return Err(FileError::at(1, "the file has no case"));
    }
    Ok(cases)
}

fn case(value: Value<'_>, file: &str) -> Result<Case> {
    let case = value.object()?;
    case.allow_only(&["name", "steps", "caption"])?;
    let mut scope = Scope::default();
    Ok(Case {
        name: case.required("name")?.string()?,
        file: file.to_owned(),
        line: value.line,
        caption: optional(&case, "caption", Value::string)?,
        steps: list(&case, "steps", |value| step(value, &mut scope))?,
    })
}

fn step(value: Value<'_>, scope: &mut Scope) -> Result<Step> {
    let step = value.object()?;
    Ok(Step {
        line: value.line,
        call: by_op(&step, &CALLS, &["expect", "caption"], scope)?,
        caption: optional(&step, "caption", Value::string)?,
        expect: optional(&step, "expect", expectation)?,
    })
}

fn by_op<T>(
    object: &Object<'_>,
    ops: &[(&str, Syntax<T>)],
    common_fields: &[&str],
    scope: &mut Scope,
) -> Result<T> {
    let (fields, read) = object.required("op")?.one_of(ops)?;
    object.allow_only(&[&["op"], fields, common_fields].concat())?;
    read(object, scope)
}

fn create_buffer(step: &Object<'_>, scope: &mut Scope) -> Result<Call> {
    Ok(Call::CreateBuffer {
        buffer: scope.bind(step, "buffer", |scope| &mut scope.buffers)?,
        size: step.required("size")?.u64()?,
        usage: usage(step)?,
        mapped_at_creation: optional(step, "mappedAtCreation", Value::bool)?.unwrap_or(false),
    })
}

fn create_frame_ring(step: &Object<'_>, scope: &mut Scope) -> Result<Call> {
    Ok(Call::CreateFrameRing {
        ring: scope.bind(step, "ring", |scope| &mut scope.rings)?,
        capacity: step.required("capacity")?.u64()?,
        usage: usage(step)?,
    })
}

fn load_buffer(step: &Object<'_>, scope: &mut Scope) -> Result<Call> {
    Ok(Call::LoadBuffer {
        buffer: scope.bind(step, "buffer", |scope| &mut scope.buffers)?,
        usage: usage(step)?,
        data: data_to_load(step)?,
    })
}

fn data_to_load(step: &Object<'_>) -> Result<Data> {
    let value = step.required("data")?;
    let data = data(&value)?;
    match data.len() {
        ..=MAX_LOAD_BYTES => Ok(data),
        bytes => Err(value.error(format!(
            "{bytes} bytes are over a load's limit of {MAX_LOAD_BYTES} ({} MiB)",
            MAX_LOAD_BYTES >> 20
        ))),
    }
}

fn usage<T: Flags + Copy + FromIterator<T>>(step: &Object<'_>) -> Result<T> {
    let usages: Vec<_> = T::all().iter_names().collect();
    Ok(list(step, "usage", |name| name.one_of(&usages))?.into_iter().collect())
}

fn write_buffer(step: &Object<'_>, scope: &mut Scope) -> Result<Call> {
    let (buffer, offset) = (scope.buffer(step)?, step.required("offset")?.u64()?);
    let data = data(&step.required("data")?)?;
    let element_size = optional(step, "elementSize", |value| match value.u64()? {
        size if data.len().checked_rem(size) == Some(0) => Ok(size),
        _ => Err(value.expected(format!("a size that divides the data's {} bytes", data.len()))),
    })?;
    let span = Span {
        offset: optional(step, "dataOffset", Value::u64)?.unwrap_or(0),
        size: optional(step, "size", Value::u64)?,
    };
    let elements = Elements { element_size: element_size.unwrap_or(1), span };
    Ok(Call::WriteBuffer { buffer, offset, data, elements })
}

fn encode(step: &Object<'_>, scope: &mut Scope) -> Result<Call> {
    Ok(Call::Encode {
        command_buffer: scope.command_buffers.bind(step.required("commandBuffer")?)?,
        commands: list(step, "commands", |value| by_op(&value.object()?, &COMMANDS, &[], scope))?,
    })
}

fn submit(step: &Object<'_>, scope: &mut Scope) -> Result<Call> {
    let find = |name: Value<'_>| scope.command_buffers.find(name, "command buffer");
    Ok(Call::Submit { command_buffers: list(step, "commandBuffers", find)? })
}

fn map_async(step: &Object<'_>, scope: &mut Scope) -> Result<Call> {
    Ok(Call::MapAsync {
        buffer: scope.buffer(step)?,
        mode: step.required("mode")?.one_of(&MODES)?,
        span: span(step, "offset")?,
    })
}

fn get_mapped_range(step: &Object<'_>, scope: &mut Scope) -> Result<Call> {
    Ok(Call::GetMappedRange {
        buffer: scope.buffer(step)?,
        span: span(step, "offset")?,
        write: optional(step, "write", data)?,
    })
}

fn copy(command: &Object<'_>, scope: &mut Scope) -> Result<EncoderCommand> {
    Ok(EncoderCommand::Copy {
        source: scope.buffers.find(command.required("source")?, "buffer")?,
        from: span(command, "sourceOffset")?,
        destination: scope.buffers.find(command.required("destination")?, "buffer")?,
        destination_offset: command.required("destinationOffset")?.u64()?,
    })
}

fn clear(command: &Object<'_>, scope: &mut Scope) -> Result<EncoderCommand> {
    Ok(EncoderCommand::Clear { buffer: scope.buffer(command)?, span: span(command, "offset")? })
}

fn push(command: &Object<'_>, scope: &mut Scope) -> Result<EncoderCommand> {
    Ok(EncoderCommand::Push {
        ring: scope.rings.find(command.required("ring")?, "frame ring")?,
        data: data(&command.required("data")?)?,
    })
}

fn span(object: &Object<'_>, offset: &'static str) -> Result<Span> {
    Ok(Span {
        offset: object.required(offset)?.u64()?,
        size: optional(object, "size", Value::u64)?,
    })
}

fn data(value: &Value<'_>) -> Result<Data> {
    if !value.text.starts_with('{') {
        return hex(value).map(Data::Literal);
    }
    let data = value.object()?;
    data.allow_only(&["seed", "length"])?;
    let length = data.required("length")?;
    let within_limit = length.u32().ok().filter(|&length| length <= MAX_DATA_BYTES);
    Ok(Data::Seeded {
        // The sequence is modulo 2^32, so higher bits make no difference.
        seed: data.required("seed")?.u64()? as u32,
        length: within_limit.ok_or_else(|| {
            length.expected(format!(
                "a whole number up to the limit of {MAX_DATA_BYTES} ({} MiB)",
                MAX_DATA_BYTES >> 20
            ))
        })?,
    })
}

fn hex(value: &Value<'_>) -> Result<Vec<u8>> {
    let bad = || value.expected("a hex string, with two digits for each byte");
    let text = value.string().map_err(|_| bad())?;
    let byte = |pair: &[u8]| {
        let digit = |index| char::from(*pair.get(index)?).to_digit(16);
        Some((digit(0)? << 4 | digit(1)?) as u8)
    };
    let pairs = text.split_whitespace().flat_map(|group| group.as_bytes().chunks(2));
    pairs.map(|pair| byte(pair).ok_or_else(bad)).collect()
}

fn expectation(value: &Value<'_>) -> Result<Expectation> {
    let expect = value.object()?;
    expect.allow_only(&["bytes", "crc32", "state", "error"])?;
    let given = [
        optional(&expect, "bytes", hex)?.map(Expectation::Bytes),
        optional(&expect, "crc32", Value::u32)?.map(Expectation::Crc32),
        optional(&expect, "state", |state| state.one_of(&STATES))?.map(Expectation::State),
        optional(&expect, "error", |error| error.one_of(&ERRORS))?.map(Expectation::Error),
    ];
    let mut given = given.into_iter().flatten();
    match (given.next(), given.next()) {
        (only, None) => Ok(only.unwrap_or(Expectation::Success)),
        _ => Err(value.error("give only one of bytes, crc32, state, error")),
    }
}

fn optional<'a, T>(
    object: &Object<'a>,
    field: &'static str,
    read: impl FnOnce(&Value<'a>) -> Result<T>,
) -> Result<Option<T>> {
    object.optional(field).as_ref().map(read).transpose()
}

fn list<'a, T>(
    object: &Object<'a>,
    field: &'static str,
    read: impl FnMut(Value<'a>) -> Result<T>,
) -> Result<Vec<T>> {
    object.required(field)?.array()?.into_iter().map(read).collect()
}

/// The names that a case has bound so far.
#[derive(Default)]
struct Scope {
    buffers: Names,
    textures: Names,
    rings: Names,
    command_buffers: Names,
    /// For each resource name, the field that first defined it: `buffer`, `texture` or `ring`.
    kinds: HashMap<String, &'static str>,
}

impl Scope {
    /// Defines the resource name in `field`. Two kinds of resource cannot share a name, because the
    /// library's events identify a resource only by its label.
    fn bind(
        &mut self,
        step: &Object<'_>,
        field: &'static str,
        names: fn(&mut Self) -> &mut Names,
    ) -> Result<String> {
        let value = step.required(field)?;
        let name = value.string()?;
        match *self.kinds.entry(name.clone()).or_insert(field) {
            kind if kind == field => names(self).bind(value),
            kind => Err(value.error(format!("{name:?} already names a {kind}"))),
        }
    }

    fn buffer(&self, object: &Object<'_>) -> Result<String> {
        self.buffers.find(object.required("buffer")?, "buffer")
    }
}

/// The names of one kind of object. Maps a name in lower case to each spelling that has been
/// defined.
#[derive(Default)]
struct Names(HashMap<String, Vec<String>>);

impl Names {
    fn bind(&mut self, value: Value<'_>) -> Result<String> {
        let name = value.string()?;
        let spellings = self.0.entry(name.to_lowercase()).or_default();
        if !spellings.contains(&name) {
            spellings.push(name.clone());
        }
        Ok(name)
    }

    /// Finds the defined spelling of a name. Letter case is ignored, unless two defined names
    /// differ only in it.
    fn find(&self, value: Value<'_>, noun: &str) -> Result<String> {
        let name = value.string()?;
        match self.0.get(&name.to_lowercase()).map(Vec::as_slice) {
            None => Err(value.error(format!("no earlier step makes a {noun} named {name:?}"))),
            Some([only]) => Ok(only.clone()),
            Some(spellings) if spellings.contains(&name) => Ok(name),
            Some(spellings) => Err(value.error(format!("{name:?} could be any of {spellings:?}"))),
        }
    }
}
