//! What is known about each texture, from creation to its last use.

use ash::vk;

use super::reclaim::Garbage;
use super::{Op, State, TextureUse};
use crate::error::{Result, ensure};
use crate::label::Label;
use crate::memory::{ImageMemory, Purpose, Request};
use crate::record::{Decision, StagingReason};
use crate::texels::Geometry;
use crate::track::{RangeSet, Serial, Uses};

pub(crate) type TextureId = usize;

pub(crate) struct TextureState {
    pub(super) label: Label,
    pub(super) image: vk::Image,
    pub(super) geometry: Geometry,
    /// `None` for the engine's image, and once it is freed.
    memory: Option<ImageMemory>,
    pub(super) imported: bool,
    life: Life,
    has_handle: bool,
    /// How many encoders have been given its raw handle.
    pins: usize,

    /// One layout for the whole image, as of the last submission.
    pub layout: vk::ImageLayout,
    pub written: RangeSet,
    pub(super) uses: Uses,
    pub(super) last_use: Serial,
    /// The last submission that waited for whatever the engine did with an imported image.
    pub(super) acquired_in: Serial,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Life {
    Alive,
    Destroyed,
    WaitingForGpu,
    Freed,
}

impl TextureState {
    pub fn check_alive(&self) -> Result<()> {
        ensure!(self.life == Life::Alive, Validation, "texture {} is destroyed", self.label);
        Ok(())
    }
}

impl State {
    /// Takes over `image` and gives it memory. After an error the image is still the caller's.
    ///
    /// # Safety
    /// `image` is a new image of this device with this geometry, and can be a transfer destination.
    pub unsafe fn adopt_new_image(
        &mut self,
        image: vk::Image,
        geometry: Geometry,
        label: &Label,
    ) -> Result<TextureId> {
        self.reclaim()?;
        self.prepare_zeros(geometry)?;
        // SAFETY: the image is new, by the contract.
        let memory = unsafe { self.memory.bind_image(image, label, &mut self.record) }?;
        Ok(self.add_texture(image, geometry, label, Some(memory), vk::ImageLayout::UNDEFINED))
    }

    pub fn import_image(
        &mut self,
        image: vk::Image,
        geometry: Geometry,
        label: &Label,
        layout: vk::ImageLayout,
        zero: bool,
    ) -> Result<TextureId> {
        if zero {
            self.prepare_zeros(geometry)?;
        }
        let id = self.add_texture(image, geometry, label, None, layout);
        if !zero {
            self.textures[id].written.insert(geometry.subresources());
        }
        Ok(id)
    }

    pub fn destroy_texture(&mut self, id: TextureId) {
        let texture = &mut self.textures[id];
        if texture.life == Life::Alive {
            texture.life = Life::Destroyed;
        }
        if texture.life == Life::Destroyed && texture.pins == 0 {
            texture.life = Life::WaitingForGpu;
            let serial = texture.last_use;
            if serial > self.timeline.completed() {
                self.record.note(&texture.label, Decision::FreeDeferred { serial });
            }
            self.free_after(serial, Garbage::Texture(id));
        }
    }

    /// The record outlives the handle if it has to, because queued writes refer to it.
    pub fn drop_texture(&mut self, id: TextureId) {
        self.destroy_texture(id);
        self.textures[id].has_handle = false;
        if self.textures[id].life == Life::Freed {
            self.textures.remove(id);
        }
    }

    pub fn pin_texture(&mut self, id: TextureId) -> Result<()> {
        self.textures[id].check_alive()?;
        self.textures[id].pins += 1;
        Ok(())
    }

    pub fn unpin_texture(&mut self, id: TextureId) {
        self.textures[id].pins -= 1;
        if self.textures[id].life == Life::Destroyed {
            self.destroy_texture(id);
        }
    }

    /// Has the next submission copy `size` bytes from staging into part of a texture.
    pub fn queue_texture_write(&mut self, op: Op, used: TextureUse, offset: u64, size: u64) {
        let serial = self.claim_next_serial();
        let texture = &mut self.textures[used.id];
        texture.last_use = serial;
        self.record.note(
            &texture.label,
            Decision::StagedWrite { offset, size, reason: StagingReason::Texture },
        );
        self.queued.texture_writes.push(op, [], [used]);
    }

    /// The GPU has finished with the texture.
    pub(super) fn free_texture(&mut self, id: TextureId) {
        let texture = &mut self.textures[id];
        texture.life = Life::Freed;
        self.hazards.forget(std::mem::take(&mut texture.uses));
        if let Some(memory) = texture.memory.take() {
            // SAFETY: having memory, the image is ours, and its last use has completed.
            unsafe { self.gpu.device.destroy_image(texture.image, None) };
            self.memory.free_image(memory);
        }
        if !texture.has_handle {
            self.textures.remove(id);
        }
    }

    /// Frees the zeros if no texture is left that could be cleared from them.
    pub(super) fn release_unneeded_zeros(&mut self) {
        let needs = |texture: &TextureState| {
            texture.geometry.format.is_compressed() && texture.life != Life::Freed
        };
        if let Some(zeros) =
            self.zeros.take_if(|_| !self.textures.iter().any(|(_, texture)| needs(texture)))
        {
            self.memory.free(zeros, &mut self.record);
        }
    }

    fn add_texture(
        &mut self,
        image: vk::Image,
        geometry: Geometry,
        label: &Label,
        memory: Option<ImageMemory>,
        layout: vk::ImageLayout,
    ) -> TextureId {
        self.textures.insert(TextureState {
            label: label.clone(),
            image,
            geometry,
            imported: memory.is_none(),
            memory,
            life: Life::Alive,
            has_handle: true,
            pins: 0,
            layout,
            written: RangeSet::default(),
            uses: Uses::default(),
            last_use: 0,
            acquired_in: 0,
        })
    }

    /// Done at creation, so that a submit never has to allocate.
    fn prepare_zeros(&mut self, geometry: Geometry) -> Result<()> {
        if !geometry.format.is_compressed() || self.zeros.is_some() {
            return Ok(());
        }
        let request =
            Request::new(Geometry::MAX_COMPRESSED_ROW, Purpose::MappableBuffer, Label::NONE);
        let span = self.allocate(&request)?;
        if let Some(host) = span.place.host {
            // SAFETY: the span is new, and so ours alone.
            unsafe { host.zero(span.size) };
            host.fence();
        }
        self.memory.host_wrote(&span.place, span.size, &mut self.record);
        self.zeros = Some(span);
        Ok(())
    }
}
