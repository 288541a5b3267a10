//! Creating, writing, reading and letting go.

use std::cell::RefCell;
use std::rc::Rc;

use vkstage::*;

use super::buffer::{ModelBuffer, State};
use super::{Run, Staging};
use crate::common::*;
use crate::support::*;

impl Run<'_> {
    pub(super) fn create(&mut self) {
        let rng = &mut self.rng;
        let usages = [COPY, COPY | Usage::STORAGE, COPY | Usage::VERTEX, READBACK, UPLOAD];
        let usage = rng.choice(usages).unwrap();
        // These straddle an atom, a small write, the smallest cap, and the largest packed buffer.
        let sizes = [0..9, 0..300, 0..300, 0..9000, 0..9000, 0..150_000, 500_000..560_000];
        let size = rng.choice(sizes).map(|sizes| rng.u64(sizes)).unwrap();
        let placement = if rng.u32(..4) == 0 { Placement::ResizableBar } else { Placement::Auto };
        let (dedicated, label) = (rng.u32(..6) == 0, format!("b{}", self.calls.len()));
        let plain = BufferDescriptor::new(size, usage).label(&label);
        let mut plain = plain.dedicated(dedicated).placement(placement);

        let device = &self.rig.device;
        let (how, created, bytes, state) = match self.rng.u32(..4) {
            0 => {
                let mut bytes = self.data(size);
                let init = BufferInitDescriptor::new(&bytes, usage).label(&label);
                let init = init.dedicated(dedicated).placement(placement);
                let created = self.staged(|| device.create_buffer_init(&init));
                bytes.resize(bytes.len().next_multiple_of(4), 0);
                ("with contents", created, bytes, State::Unmapped)
            }
            1 => {
                (plain.size, plain.mapped_at_creation) = (size & !3, true);
                let created = self.staged(|| device.create_buffer(&plain));
                let state = State::Mapped(MapMode::Write, 0..plain.size);
                ("mapped", created, vec![0; plain.size as usize], state)
            }
            _ => ("empty", device.create_buffer(&plain), vec![0; size as usize], State::Unmapped),
        };
        self.calls.push(format!("create {how}: {plain:?}"));
        if let Some(buffer) = self.unless_timed_out(created) {
            let model = ModelBuffer { buffer, bytes, state, views: Vec::new() };
            self.buffers.push(Rc::new(RefCell::new(model)));
        }
    }

    pub(super) fn write(&mut self) {
        let Some(model) = self.pick(Usage::COPY_DST) else { return };
        let model = &mut *model.borrow_mut();
        let mut range = self.range(model.whole(), 4, 4);
        // Writes that carry on from one another are merged, so runs of them matter.
        for _ in 0..self.rng.choice([1, 1, 2, 5]).unwrap() {
            self.write_range(model, range.start, range.end - range.start);
            range = range.end..2 * range.end - range.start;
        }
    }

    fn write_range(&mut self, model: &mut ModelBuffer, offset: u64, size: u64) {
        let (queue, buffer, mut data) = (&self.rig.queue, &model.buffer, self.data(size));
        let form = self.rng.choice(["plain", "plain", "elements", "try", "with", "list"]).unwrap();
        self.calls.push(format!("write ({form}) {size} bytes to {model} at {offset}"));
        let result = match form {
            "plain" => self.staged(|| queue.write_buffer(buffer, offset, &data)),
            "elements" => {
                let padded = [&[1, 2, 3], &data[..], &[4]].concat();
                self.staged(|| queue.write_buffer_elements(buffer, offset, &padded, 3, size))
            }
            "list" => {
                let (head, tail) = data.split_at(self.rng.usize(..=data.len()) & !3);
                let writes = [
                    BufferWrite::new(buffer, offset, head),
                    BufferWrite::new(buffer, offset + head.len() as u64, tail),
                ];
                self.staged(|| queue.write_buffers(&writes))
            }
            "try" => queue.try_write_buffer(buffer, offset, &data),
            _ => {
                let given = self.rng.usize(..=data.len());
                data[given..].fill(0);
                let fill = |writer: &mut Writer<'_>| {
                    data[..given].chunks(1001).try_for_each(|chunk| writer.write(chunk))
                };
                self.staged(|| queue.write_buffer_with(buffer, offset..offset + size, fill))
            }
        };
        match result {
            _ if !model.is_available() || offset + size > buffer.size() => {
                assert_eq!(kind(result), ErrorKind::Validation);
            }
            Ok(()) => model.set(offset, &data),
            Err(error) if form == "try" && self.staging != Staging::Roomy => {
                let could_never_fit = error.kind() == ErrorKind::OutOfMemory;
                assert!(could_never_fit || error.kind() == ErrorKind::Timeout, "{error}");
                assert!(!could_never_fit || size > SMALLEST_CAP / 2, "{error}");
            }
            Err(error) => {
                model.set(offset, &data[..error.bytes_written() as usize]);
                self.unless_timed_out::<()>(Err(error));
            }
        }
    }

    pub(super) fn read(&mut self) {
        let Some(model) = self.pick(Usage::all()) else { return };
        let (rig, model) = (self.rig, model.borrow());
        let range = if self.rng.bool() { model.whole() } else { self.range(model.whole(), 1, 1) };
        self.calls.push(format!("read {range:?} of {model}"));
        let read = rig.releasing_on_demand(|| rig.queue.read_buffer(&model.buffer, range.clone()));
        if !model.is_available() {
            assert_eq!(kind(read), ErrorKind::Validation);
        } else if let Some(bytes) = self.unless_timed_out(read) {
            assert_bytes(&bytes, model.get(&range));
        }
    }

    pub(super) fn destroy(&mut self) {
        let Some(model) = self.pick(Usage::all()) else { return };
        self.calls.push(format!("destroy {}", model.borrow()));
        model.borrow_mut().destroy();
    }

    pub(super) fn drop_buffer(&mut self) {
        let model = self.buffers.swap_remove(self.rng.usize(..self.buffers.len()));
        self.calls.push(format!("drop {}", model.borrow()));
        // If an encoder still uses the buffer, nothing happens to it yet.
        let Some(mut model) = Rc::into_inner(model).map(RefCell::into_inner) else { return };
        for (range, view) in std::mem::take(&mut model.views) {
            self.orphans.push((view, model.get(&range).to_vec()));
        }
        if self.orphans.len() > 2 {
            let (view, bytes) = self.orphans.remove(0);
            assert_bytes(view.bytes(), &bytes);
        }
        drop(model.buffer);
        if let State::Pending(request, ..) = model.state {
            assert_eq!(kind(request.wait()), ErrorKind::Aborted);
        }
    }
}
