//! Maps, views and aborts.

use std::ops::Range;

use vkstage::*;

use super::Run;
use super::twin::{State, Twin, View};
use crate::common::*;
use crate::support::*;

impl Run<'_> {
    /// Takes some buffer one step round the cycle of request, wait, view and unmap.
    pub(super) fn move_a_map_on(&mut self) {
        let busy = self.buffers.iter().filter(|twin| !twin.borrow().is_available());
        let busy = self.rng.choice(busy.cloned().collect::<Vec<_>>());
        let busy = busy.filter(|_| self.rng.u32(..6) > 0);
        let Some(twin) = busy.or_else(|| self.pick(Usage::MAP_READ | Usage::MAP_WRITE)) else {
            return;
        };
        let twin = &mut *twin.borrow_mut();
        match (&twin.state, self.rng.u32(..10)) {
            (State::Unmapped, _) | (_, 0) => self.request_map(twin),
            (State::Pending(request, ..), 1..4) => {
                self.calls.push(format!("ask about the map of {twin}"));
                if request.is_ready().unwrap() {
                    twin.finish_map();
                } else {
                    let held = self.rig.emulated().map(|it| it.held());
                    assert_ne!(held, Some(0), "an idle GPU left a map pending");
                }
            }
            (State::Pending(request, ..), _) => {
                self.calls.push(format!("wait for the map of {twin}"));
                self.rig.releasing_on_demand(|| request.wait()).unwrap();
                twin.finish_map();
            }
            (State::Mapped(mode, mapped), 1..7) => self.open_view(*mode, mapped.clone(), twin),
            _ => {
                self.calls.push(format!("close the views of {twin} and unmap it"));
                while !twin.views.is_empty() {
                    twin.close_view(self.rng.usize(..twin.views.len()));
                }
                twin.unmap();
            }
        }
    }

    /// Unmaps whatever the state, which aborts requests and is refused with live views.
    pub(super) fn unmap(&mut self) {
        let Some(twin) = self.pick(Usage::all()) else { return };
        self.calls.push(format!("unmap {}", twin.borrow()));
        twin.borrow_mut().unmap();
    }

    pub(super) fn poll(&mut self) {
        self.calls.push("poll".into());
        let is_idle = self.rig.device.poll().unwrap();
        self.rig.emulated().inspect(|it| assert_eq!(is_idle, it.held() == 0));
        for mut twin in self.buffers.iter().map(|twin| twin.borrow_mut()) {
            if is_idle || twin.buffer.map_state() == MapState::Mapped {
                twin.finish_map();
            }
        }
    }

    fn request_map(&mut self, twin: &mut Twin) {
        let usage = twin.buffer.usage();
        let mode = if usage.contains(Usage::MAP_WRITE) { MapMode::Write } else { MapMode::Read };
        let whole = 0..twin.buffer.size() & !3;
        let range = if self.rng.bool() { whole } else { self.range(whole, 8, 4) };
        self.calls.push(format!("map {range:?} of {twin} for {mode:?}"));
        let request = twin.buffer.map_async(mode, range.clone());
        if twin.is_available() {
            twin.state = State::Pending(request.unwrap(), mode, range);
        } else {
            assert_eq!(kind(request), ErrorKind::Validation);
        }
    }

    fn open_view(&mut self, mode: MapMode, mapped: Range<u64>, twin: &mut Twin) {
        let range = self.range(mapped, 8, 4);
        let mutable = mode == MapMode::Write && self.rng.u32(..4) > 0;
        self.calls.push(format!("view {range:?} of {twin}, mutable: {mutable}"));
        let view = if mutable {
            twin.buffer.get_mapped_range_mut(range.clone()).map(View::Mutable)
        } else {
            twin.buffer.get_mapped_range(range.clone()).map(View::Shared)
        };
        if twin.views.iter().any(|(live, _)| live.start < range.end && range.start < live.end) {
            return assert_eq!(kind(view.map(drop)), ErrorKind::Operation);
        }
        let mut view = view.unwrap();
        assert_bytes(view.bytes(), twin.get(&range));
        if let View::Mutable(view) = &mut view {
            let part = self.range(0..view.len() as u64, 1, 1);
            let data = self.data(part.end - part.start);
            view[part.start as usize..part.end as usize].copy_from_slice(&data);
            twin.set(range.start + part.start, &data);
        }
        if self.rng.u32(..3) == 0 {
            twin.views.push((range, view));
        }
    }
}
