//! The marks that come from a case's calls, and not from the library's events.

use std::ops::Range;

use vkstage::{Decision, MapMode, Purpose};

use super::Trace;
use crate::case::{Call, Data, EncoderCommand, Step, Texels};
use crate::outcome::Expectation;
use crate::picture::lanes::Lane;
use crate::picture::mark::{Mark, MarkKind, size};
use crate::replay::StepRun;

/// A resource's size, in the unit that its strip is measured in.
#[derive(Clone, Copy)]
pub enum StripExtent {
    Bytes(u64),
    /// The rows of each mip level in turn.
    Rows {
        height: u32,
    },
}

impl<'a> Trace<'a> {
    pub(super) fn before(&mut self, call: &'a Call, ran: &StepRun) {
        self.copies.clear();
        if let Call::Submit { command_buffers } = call {
            let copies = command_buffers.iter().filter_map(|name| self.encoded.remove(&**name));
            self.copies.extend(copies.flatten());
        }
        if ran.outcome.message.is_some() {
            return;
        }
        match call {
            Call::CreateBuffer { buffer: name, size: bytes, .. }
            | Call::CreateFrameRing { ring: name, capacity: bytes, .. } => {
                self.create_bytes(name, *bytes, ran);
            }
            Call::LoadBuffer { buffer, data, .. } => self.create_bytes(buffer, data.len(), ran),
            Call::CreateTexture { texture, descriptor }
            | Call::LoadTexture { texture, descriptor, .. } => {
                let [width, height, _] = descriptor.size;
                self.strip_extents.insert(texture, StripExtent::Rows { height });
                let rows = self.level(texture, descriptor.mip_level_count).start;
                self.create(texture, &format!("{width} × {height} texels"), rows, ran);
            }
            _ => {}
        }
    }

    pub(super) fn after(&mut self, step: &'a Step, ran: &StepRun) {
        let outcome = &ran.outcome;
        match &step.call {
            _ if outcome.message.is_some() => {}
            Call::Encode { command_buffer, commands } => {
                let copies = commands.iter().filter_map(|command| self.copy(command)).collect();
                self.encoded.insert(command_buffer, copies);
                self.pushes(commands, &ran.pushed);
            }
            Call::MapAsync { buffer, mode: MapMode::Read, .. } => {
                self.mapped_for_reading.insert(buffer);
            }
            Call::GetMappedRange { buffer, span, write } => {
                let write = write.as_ref().filter(|_| !self.mapped_for_reading.contains(&**buffer));
                let bytes = span.size.unwrap_or(self.size_from(buffer, span.offset));
                self.view(buffer, span.offset, bytes, write.map(Data::len));
            }
            _ => {}
        }
        match (&step.expect, &outcome.got) {
            (Some(expect), got) if !outcome.passed => {
                let words = format!("FAILED: expected {expect}, got {got}");
                self.add(Mark::symbol(MarkKind::Failure, Lane::Cpu, words));
            }
            (_, got @ (Expectation::Error(_) | Expectation::State(_))) => {
                self.add(Mark::symbol(MarkKind::Note, Lane::Cpu, format!("gives {got}")));
            }
            _ => {}
        }
    }

    /// The lane that a view of the buffer points into.
    pub(super) fn viewed(&self, buffer: &str) -> Lane {
        match self.mapped_in_staging.contains(buffer) {
            true => Lane::Staging,
            false => self.resources.lane(buffer),
        }
    }

    /// A mip level's part of its texture's strip.
    pub(super) fn level(&self, texture: &str, level: u32) -> Range<u64> {
        let Some(StripExtent::Rows { height }) = self.strip_extents.get(texture) else {
            return 0..0;
        };
        let rows = |level| u64::from(height.unbounded_shr(level).max(1));
        let start = (0..level).map(rows).sum();
        start..start + rows(level)
    }

    pub(super) fn rows(&self, texture: &str, texels: &Texels) -> Range<u64> {
        let start = self.level(texture, texels.mip_level).start + u64::from(texels.origin[1]);
        start..start + u64::from(texels.size[1])
    }

    /// The whole range of a buffer's strip, or of the strip of a texture with one mip level.
    pub(super) fn whole(&self, name: &str) -> Range<u64> {
        match self.strip_extents.get(name) {
            Some(StripExtent::Bytes(size)) => 0..*size,
            _ => self.level(name, 0),
        }
    }

    fn size_from(&self, buffer: &str, offset: u64) -> u64 {
        match self.strip_extents.get(buffer) {
            Some(StripExtent::Bytes(size)) => size.saturating_sub(offset),
            _ => 0,
        }
    }

    fn create_bytes(&mut self, name: &'a str, bytes: u64, ran: &StepRun) {
        self.strip_extents.insert(name, StripExtent::Bytes(bytes));
        self.create(name, &size(bytes), bytes, ran);
    }

    fn create(&mut self, name: &str, amount: &str, extent: u64, ran: &StepRun) {
        use ash::vk::MemoryPropertyFlags as Flags;
        self.mapped_in_staging.remove(name);
        self.mapped_for_reading.remove(name);
        let flags = ran.events.iter().find_map(|event| match event.decision {
            Decision::MemoryChosen {
                purpose: Purpose::Staging | Purpose::MappedStaging, ..
            } => None,
            Decision::MemoryChosen { choice, .. } => {
                Some(self.info.memory.memory_types[choice.memory_type as usize].property_flags)
            }
            _ => None,
        });
        let memory = flags.map_or("", |flags| match flags {
            _ if self.info.unified_memory => " in unified memory",
            _ if !flags.contains(Flags::DEVICE_LOCAL) => " in system memory",
            _ if flags.contains(Flags::HOST_VISIBLE) => " in video memory (BAR)",
            _ => " in video memory",
        });
        let lane = self.resources.lane(name);
        self.add(
            Mark::symbol(MarkKind::Create, lane, format!("{amount}{memory}")).filling(0..extent),
        );
    }

    /// The mark for a copy command, which its `Copied` event will use. A copy of no bytes gets
    /// none, because the library records no command and no event for it.
    fn copy(&self, command: &EncoderCommand) -> Option<Mark> {
        let EncoderCommand::Copy { source, from, destination, destination_offset: at } = command
        else {
            return None;
        };
        let bytes = from.size.unwrap_or(self.size_from(source, from.offset));
        let (from, to) = (self.resources.lane(source), self.resources.lane(destination));
        let mark = Mark::arrow(MarkKind::GpuCopy, from, to, bytes, "");
        (bytes > 0).then(|| mark.filling(*at..at.saturating_add(bytes)))
    }

    fn pushes(&mut self, commands: &[EncoderCommand], places: &[Range<u64>]) {
        let rings = commands.iter().filter_map(|command| match command {
            EncoderCommand::Push { ring, .. } => Some(ring),
            _ => None,
        });
        for (ring, place) in rings.zip(places) {
            let (to, bytes) = (self.resources.lane(ring), place.end - place.start);
            let words = format!("pushes {} at {}", size(bytes), place.start);
            self.add(
                Mark::arrow(MarkKind::CpuCopy, Lane::Cpu, to, bytes, words).filling(place.clone()),
            );
        }
    }

    fn view(&mut self, buffer: &str, offset: u64, seen: u64, written: Option<u64>) {
        let lane = self.viewed(buffer);
        let mark = match written {
            Some(bytes) => {
                let words = format!("writes {} through the view", size(bytes));
                Mark::arrow(MarkKind::CpuCopy, Lane::Cpu, lane, bytes, words)
                    .filling(offset..offset + bytes)
            }
            None => {
                let words = format!("sees {} through the view", size(seen));
                Mark::arrow(MarkKind::CpuCopy, lane, Lane::Cpu, seen, words)
            }
        };
        self.add(mark);
    }
}
