//! Maps, views and aborts.

use std::ops::Range;

use vkstage::*;

use super::Run;
use super::buffer::{ModelBuffer, State, View};
use crate::common::*;
use crate::support::*;

impl Run<'_> {
    /// Takes some buffer one step round the cycle of request, wait, view and unmap.
    pub(super) fn move_a_map_on(&mut self) {
        let busy = self.buffers.iter().filter(|model| !model.borrow().is_available());
        let busy = self.rng.choice(busy.cloned().collect::<Vec<_>>());
        let busy = busy.filter(|_| self.rng.u32(..6) > 0);
        let Some(model) = busy.or_else(|| self.pick(Usage::MAP_READ | Usage::MAP_WRITE)) else {
            return;
        };
        let model = &mut *model.borrow_mut();
        match (&model.state, self.rng.u32(..10)) {
            (State::Unmapped, _) | (_, 0) => self.request_map(model),
            (State::Pending(request, ..), 1..4) => {
                self.calls.push(format!("ask about the map of {model}"));
                if request.is_ready().unwrap() {
                    model.finish_map();
                } else {
                    let held = self.rig.emulated().map(|it| it.held());
                    assert_ne!(held, Some(0), "an idle GPU left a map pending");
                }
            }
            (State::Pending(request, ..), _) => {
                self.calls.push(format!("wait for the map of {model}"));
                self.rig.releasing_on_demand(|| request.wait()).unwrap();
                model.finish_map();
            }
            (State::Mapped(mode, mapped), 1..7) => self.open_view(*mode, mapped.clone(), model),
            _ => {
                self.calls.push(format!("close the views of {model} and unmap it"));
                while !model.views.is_empty() {
                    model.close_view(self.rng.usize(..model.views.len()));
                }
                model.unmap();
            }
        }
    }

    /// Unmaps whatever the state, which aborts requests and is refused with live views.
    pub(super) fn unmap(&mut self) {
        let Some(model) = self.pick(Usage::all()) else { return };
        self.calls.push(format!("unmap {}", model.borrow()));
        model.borrow_mut().unmap();
    }

    pub(super) fn poll(&mut self) {
        self.calls.push("poll".into());
        let is_idle = self.rig.device.poll().unwrap();
        self.rig.emulated().inspect(|it| assert_eq!(is_idle, it.held() == 0));
        for mut model in self.buffers.iter().map(|model| model.borrow_mut()) {
            if is_idle || model.buffer.map_state() == MapState::Mapped {
                model.finish_map();
            }
        }
    }

    fn request_map(&mut self, model: &mut ModelBuffer) {
        let usage = model.buffer.usage();
        let mode = if usage.contains(Usage::MAP_WRITE) { MapMode::Write } else { MapMode::Read };
        let whole = 0..model.buffer.size() & !3;
        let range = if self.rng.bool() { whole } else { self.range(whole, 8, 4) };
        self.calls.push(format!("map {range:?} of {model} for {mode:?}"));
        let request = model.buffer.map_async(mode, range.clone());
        if model.is_available() {
            model.state = State::Pending(request.unwrap(), mode, range);
        } else {
            assert_eq!(kind(request), ErrorKind::Validation);
        }
    }

    fn open_view(&mut self, mode: MapMode, mapped: Range<u64>, model: &mut ModelBuffer) {
        let range = self.range(mapped, 8, 4);
        let mutable = mode == MapMode::Write && self.rng.u32(..4) > 0;
        self.calls.push(format!("view {range:?} of {model}, mutable: {mutable}"));
        let view = if mutable {
            model.buffer.get_mapped_range_mut(range.clone()).map(View::Mutable)
        } else {
            model.buffer.get_mapped_range(range.clone()).map(View::Shared)
        };
        if model.views.iter().any(|(live, _)| live.start < range.end && range.start < live.end) {
            return assert_eq!(kind(view.map(drop)), ErrorKind::Operation);
        }
        let mut view = view.unwrap();
        assert_bytes(view.bytes(), model.get(&range));
        if let View::Mutable(view) = &mut view {
            let part = self.range(0..view.len() as u64, 1, 1);
            let data = self.data(part.end - part.start);
            view[part.start as usize..part.end as usize].copy_from_slice(&data);
            model.set(range.start + part.start, &data);
        }
        if self.rng.u32(..3) == 0 {
            model.views.push((range, view));
        }
    }
}
