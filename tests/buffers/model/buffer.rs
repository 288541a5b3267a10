//! A buffer, and beside it what WebGPU says that it holds.

use std::cell::RefCell;
use std::fmt;
use std::ops::Range;
use std::rc::Rc;

use vkstage::*;

use crate::common::*;
use crate::support::*;

/// Shared with the encoders that use it, as the buffer itself is.
pub type SharedModelBuffer = Rc<RefCell<ModelBuffer>>;

pub struct ModelBuffer {
    pub buffer: Buffer,
    pub bytes: Vec<u8>,
    pub state: State,
    pub views: Vec<(Range<u64>, View)>,
}

pub enum State {
    Unmapped,
    Pending(MapRequest, MapMode, Range<u64>),
    Mapped(MapMode, Range<u64>),
    Destroyed,
}

pub enum View {
    Shared(BufferView),
    Mutable(BufferViewMut),
}

impl View {
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Shared(view) => view,
            Self::Mutable(view) => view,
        }
    }
}

impl ModelBuffer {
    pub fn is_available(&self) -> bool {
        matches!(self.state, State::Unmapped)
    }

    pub fn whole(&self) -> Range<u64> {
        0..self.buffer.size()
    }

    pub fn get(&self, range: &Range<u64>) -> &[u8] {
        &self.bytes[range.start as usize..range.end as usize]
    }

    pub fn set(&mut self, offset: u64, data: &[u8]) {
        self.bytes[offset as usize..][..data.len()].copy_from_slice(data);
    }

    pub fn check_state(&self) {
        let expected = match self.state {
            State::Unmapped | State::Destroyed => MapState::Unmapped,
            State::Pending(..) => MapState::Pending,
            State::Mapped(..) => MapState::Mapped,
        };
        assert_eq!(self.buffer.map_state(), expected, "{self}");
    }

    /// The program has seen the pending request, if there is one, succeed.
    pub fn finish_map(&mut self) {
        if let State::Pending(_, mode, range) = &self.state {
            self.state = State::Mapped(*mode, range.clone());
        }
    }

    pub fn close_view(&mut self, index: usize) {
        let (range, view) = self.views.swap_remove(index);
        assert_bytes(view.bytes(), self.get(&range));
    }

    pub fn unmap(&mut self) {
        let unmapped = self.buffer.unmap();
        match self.state {
            State::Destroyed => unmapped.unwrap(),
            _ if !self.views.is_empty() => assert_eq!(kind(unmapped), ErrorKind::Operation),
            _ => {
                unmapped.unwrap();
                self.leave_for(State::Unmapped);
            }
        }
    }

    pub fn destroy(&mut self) {
        self.buffer.destroy();
        self.leave_for(State::Destroyed);
    }

    fn leave_for(&mut self, next: State) {
        if let State::Pending(request, ..) = std::mem::replace(&mut self.state, next) {
            assert_eq!(kind(request.wait()), ErrorKind::Aborted);
        }
    }
}

impl fmt::Display for ModelBuffer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.buffer.label().unwrap())
    }
}
