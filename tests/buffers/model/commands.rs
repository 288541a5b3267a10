//! Encoders, which are submitted late, out of order, in vain, or never.

use std::ops::Range;
use std::rc::Rc;

use vkstage::*;

use super::Run;
use super::buffer::SharedModelBuffer;
use crate::common::*;

const MAX_ENCODERS: usize = 4;

pub struct Recorded {
    name: usize,
    encoder: CommandEncoder,
    commands: Vec<Command>,
}

/// A copy, a clear or a write.
struct Command {
    source: Source,
    destination: SharedModelBuffer,
    offset: u64,
}

enum Source {
    Buffer(SharedModelBuffer, Range<u64>),
    Bytes(Vec<u8>),
}

impl Command {
    fn can_run(&self) -> bool {
        self.destination.borrow().is_available()
            && !matches!(&self.source, Source::Buffer(model, _) if !model.borrow().is_available())
    }

    fn run(self) {
        let data = match self.source {
            Source::Buffer(model, range) => model.borrow().get(&range).to_vec(),
            Source::Bytes(data) => data,
        };
        self.destination.borrow_mut().set(self.offset, &data);
    }
}

impl Run<'_> {
    pub(super) fn encode(&mut self) {
        let index = self.rng.usize(..(self.encoders.len() + 1).min(MAX_ENCODERS));
        let mut recorded = if index < self.encoders.len() {
            self.encoders.swap_remove(index)
        } else {
            let encoder = self.rig.device.create_command_encoder();
            Recorded { name: self.calls.len(), encoder, commands: Vec::new() }
        };
        let command = self.add_command(recorded.name, &mut recorded.encoder);
        recorded.commands.extend(command);
        self.encoders.push(recorded);
    }

    fn add_command(&mut self, name: usize, encoder: &mut CommandEncoder) -> Option<Command> {
        let destination = self.pick(Usage::COPY_DST)?;
        let to = destination.borrow();
        // Most command buffers should have a chance to be accepted.
        if !to.is_available() && self.rng.u32(..8) > 0 {
            return None;
        }
        let range = self.range(to.whole(), 4, 4);
        let (offset, size) = (range.start, range.end - range.start);
        let source = match self.rng.u32(..5) {
            0 => {
                self.calls.push(format!("e{name}: clear {range:?} of {to}"));
                encoder.clear_buffer(&to.buffer, range).unwrap();
                Source::Bytes(vec![0; size as usize])
            }
            1 => {
                self.calls.push(format!("e{name}: write {range:?} of {to}"));
                let data = self.data(size);
                let written = self.staged(|| encoder.write_buffer(&to.buffer, offset, &data));
                self.unless_timed_out(written)?;
                Source::Bytes(data)
            }
            _ => {
                let source = self.pick(Usage::COPY_SRC)?;
                let from = source.borrow();
                if !from.is_available() && self.rng.u32(..8) > 0 {
                    return None;
                }
                let size = size.min(from.buffer.size() & !3);
                let start = self.rng.u64(..=from.buffer.size() - size) & !3;
                self.calls.push(format!("e{name}: copy {size} of {from}+{start} to {to}+{offset}"));
                let copied =
                    encoder.copy_buffer_to_buffer(&from.buffer, start, &to.buffer, offset, size);
                if Rc::ptr_eq(&source, &destination) {
                    assert_eq!(kind(copied), ErrorKind::Validation);
                    return None;
                }
                copied.unwrap();
                Source::Buffer(source.clone(), start..start + size)
            }
        };
        Some(Command { source, destination: destination.clone(), offset })
    }

    pub(super) fn submit(&mut self) {
        self.rng.shuffle(&mut self.encoders);
        let count = self.rng.choice([0, 1, 1, 1, 2, 3]).unwrap().min(self.encoders.len());
        let (mut names, mut command_buffers, mut commands) = (vec![], vec![], vec![]);
        for recorded in self.encoders.drain(..count) {
            names.push(recorded.name);
            command_buffers.push(recorded.encoder.finish().unwrap());
            commands.extend(recorded.commands);
        }
        let is_valid = commands.iter().all(Command::can_run);
        self.calls.push(format!("submit {names:?}, valid: {is_valid}"));
        // The model goes first, so the command buffers can hold the last handles to a buffer.
        commands.into_iter().filter(|_| is_valid).for_each(Command::run);
        let refusal = self.rig.queue.submit(command_buffers).err().map(|error| error.kind());
        assert_eq!(refusal, (!is_valid).then_some(ErrorKind::Validation));
    }

    pub(super) fn drop_encoder(&mut self) {
        if let Some(recorded) = self.encoders.pop() {
            self.calls.push(format!("drop e{}", recorded.name));
        }
    }
}
