//! What each resource should hold, and the rule for a call that fails.

use std::cell::{Cell, RefCell};

use vkstage::emulator::Emulator;
use vkstage::*;

use crate::support::*;

#[derive(Clone, PartialEq)]
pub enum Resource {
    Buffer(Buffer),
    Texture(Texture),
}

impl From<&Buffer> for Resource {
    fn from(buffer: &Buffer) -> Self {
        Self::Buffer(buffer.clone())
    }
}

impl From<&Texture> for Resource {
    fn from(texture: &Texture) -> Self {
        Self::Texture(texture.clone())
    }
}

pub struct Model<'a> {
    queue: Queue,
    emulator: &'a Emulator,
    contents: RefCell<Vec<(Resource, Vec<u8>)>>,
    pub saw_an_error: Cell<bool>,
}

impl<'a> Model<'a> {
    pub fn new(device: &Device, emulator: &'a Emulator) -> Self {
        let (contents, saw_an_error) = Default::default();
        Self { queue: device.queue(), emulator, contents, saw_an_error }
    }

    pub fn add(&self, resource: impl Into<Resource>, contents: Vec<u8>) {
        self.contents.borrow_mut().push((resource.into(), contents));
    }

    pub fn remove(&self, resource: impl Into<Resource>) {
        let resource = resource.into();
        self.contents.borrow_mut().retain(|(other, _)| *other != resource);
    }

    pub fn get(&self, resource: impl Into<Resource>) -> Vec<u8> {
        self.with(resource.into(), |contents| contents.to_vec())
    }

    pub fn put(&self, resource: impl Into<Resource>, offset: u64, data: &[u8]) {
        self.with(resource.into(), |contents| put(contents, offset, data));
    }

    /// Makes a call. If it runs out of memory, that must have changed nothing, and the same call
    /// must work once memory is back. So the only error that comes out is device loss.
    #[track_caller]
    pub fn call<T>(&self, mut call: impl FnMut() -> Result<T>) -> Result<T> {
        match call() {
            Err(error) if error.kind() == ErrorKind::OutOfMemory => {
                self.saw_an_error.set(true);
                self.emulator.heal();
                self.check().unwrap();
                Ok(call().unwrap())
            }
            outcome => outcome,
        }
    }

    /// Like `call`, for a write, which changes as many bytes as its error says.
    #[track_caller]
    pub fn write(
        &self,
        resource: impl Into<Resource> + Copy,
        offset: u64,
        data: &[u8],
        write: impl Fn(&[u8]) -> Result<()>,
    ) -> Result<()> {
        self.call(|| {
            let outcome = write(data);
            let written =
                outcome.as_ref().map_or_else(Error::bytes_written, |()| data.len() as u64);
            self.put(resource, offset, &data[..written as usize]);
            outcome
        })
    }

    /// Reads back every resource that is not mapped.
    pub fn check(&self) -> Result<()> {
        for (resource, expected) in self.contents.borrow().iter() {
            let seen = match resource {
                Resource::Buffer(buffer) if buffer.map_state() != MapState::Unmapped => continue,
                Resource::Buffer(buffer) => self.queue.read_buffer(buffer, ..)?,
                Resource::Texture(texture) => read_whole(&self.queue, texture)?,
            };
            assert_same(&seen, expected);
        }
        Ok(())
    }

    fn with<R>(&self, resource: Resource, visit: impl FnOnce(&mut [u8]) -> R) -> R {
        let mut contents = self.contents.borrow_mut();
        visit(&mut contents.iter_mut().find(|(other, _)| *other == resource).unwrap().1)
    }
}
