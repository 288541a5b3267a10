//! Filled pieces, and the one command buffer that copies a number of them.
//!
//! Nothing else uses these resources or this staging, and their memory's last owner is long done. So
//! a parcel needs no barrier but for images' layouts, and none of those waits for other work.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use ash::vk::ImageLayout;

use super::desk::Route;
use super::load::{Resource, Ticket};
use super::staging::Room;
use crate::api::texture::Texture;
use crate::error::{Error, Result};
use crate::memory::Location;
use crate::operations::{DeviceInner, TextureInner};
use crate::submit::{LoadBatch, LoadCommands};
use crate::sync::Timeline;
use crate::texels::TexelBox;
use crate::types::TextureUsage;
use crate::upload::TextureRegion;
use crate::util::Range;
use crate::vulkan::{CommandPool, Gpu};

const COPYING: ImageLayout = ImageLayout::TRANSFER_DST_OPTIMAL;

/// A resource that is being filled. Each piece keeps it alive.
pub(super) struct Cargo {
    pub resource: Resource,
    pub ticket: Arc<Ticket>,
    pub route: Route,
    /// The bytes of all its pieces.
    pub size: u64,
}

/// Where in its resource a piece goes.
pub(super) enum Part {
    Bytes(Range),
    Texels(TexelBox),
}

pub(super) struct Piece {
    pub room: Room,
    pub part: Part,
    /// How many bytes of its load come before it.
    pub start: u64,
    pub cargo: Arc<Cargo>,
}

/// Its owner must keep it until the GPU has finished with it.
pub(super) struct Parcel {
    pub pieces: Vec<Piece>,
    pub pool: CommandPool,
    pub load: LoadCommands,
}

impl Cargo {
    /// The first byte of a buffer that the CPU can write.
    pub fn in_place(&self) -> Option<Location> {
        let Resource::Buffer(buffer) = &self.resource else { return None };
        Some(buffer.0.location).filter(|location| location.host.is_some())
    }

    /// Counts bytes as being in the resource, and hands that over if they are the last.
    pub fn arrive(&self, size: u64) {
        if self.ticket.done.fetch_add(size, Ordering::AcqRel) + size < self.size {
            return;
        }
        match &self.resource {
            Resource::Buffer(buffer) => buffer.0.device.receive_buffer(&buffer.0),
            Resource::Texture(texture) => {
                let (device, layout) = (&texture.0.device, final_layout(texture));
                device.receive_texture(texture.0.id, layout, self.releasing_family(&device.gpu));
            }
        }
        self.ticket.succeed(self.resource.clone());
    }

    /// The family that must pass an image on to the main queue's. Buffers are shared between them.
    fn releasing_family(&self, gpu: &Gpu) -> Option<u32> {
        let queue = gpu.transfer_queue.filter(|_| self.route == Route::Transfer);
        queue.map(|it| it.family).filter(|family| !gpu.queue_families.contains(family))
    }
}

impl Part {
    pub fn size(&self) -> u64 {
        match self {
            Self::Bytes(range) => range.end - range.start,
            Self::Texels(texels) => texels.tight_size(),
        }
    }
}

impl Piece {
    pub fn size(&self) -> u64 {
        self.part.size()
    }

    /// Whether its load goes on. If not, that has ended.
    pub fn is_wanted(&self, device: &DeviceInner) -> bool {
        let ticket = &self.cargo.ticket;
        ticket.check_wanted(device).map_err(|error| ticket.fail(error)).is_ok()
    }

    /// Adds the piece's copy to a batch, and its image's layout changes if it is the first or the last.
    fn add_to(&self, batch: &mut LoadBatch, gpu: &Gpu) {
        let from = self.room.location().gpu;
        batch.size += self.size();
        match (&self.cargo.resource, &self.part) {
            (Resource::Texture(texture), &Part::Texels(texels)) => {
                let TextureInner { id, image, shape, .. } = *texture.0;
                batch.copies.textures.push(TextureRegion {
                    texture: id,
                    image,
                    texels,
                    from,
                    overwrites: true,
                });
                if self.start == 0 {
                    batch.begin_image(image, &shape);
                }
                if self.start + self.size() == self.cargo.size {
                    let families =
                        self.cargo.releasing_family(gpu).map(|it| [it, gpu.queue_families[0]]);
                    batch.end_image(image, &shape, final_layout(texture), families);
                }
            }
            (Resource::Buffer(buffer), _) => {
                batch.copies.buffers.push(from, buffer.0.at(self.start), self.size())
            }
            _ => {}
        }
    }
}

impl Parcel {
    /// `recorder` is empty, and for the pieces' route. After an error, their loads have failed.
    pub fn record(
        timeline: &Arc<Timeline>,
        pool: Result<CommandPool>,
        pieces: Vec<Piece>,
    ) -> Option<Self> {
        let mut batch = LoadBatch::default();
        pieces.iter().for_each(|piece| piece.add_to(&mut batch, &timeline.gpu));
        let is_transfer = pieces.iter().any(|it| it.cargo.route == Route::Transfer);
        // SAFETY: the pieces were cut for the pool's queue, and are submitted in order.
        let recorded = pool.and_then(|mut pool| {
            Ok((unsafe { batch.record(&mut pool, timeline, is_transfer) }?, pool))
        });
        let (load, pool) = recorded.inspect_err(|error| fail(&pieces, error)).ok()?;
        Some(Self { pieces, pool, load })
    }
}

pub(super) fn fail(pieces: &[Piece], error: &Error) {
    pieces.iter().for_each(|piece| piece.cargo.ticket.fail(error.clone()));
}

/// Most textures are then sampled with no further change.
fn final_layout(texture: &Texture) -> ImageLayout {
    let is_sampled = texture.usage().contains(TextureUsage::TEXTURE_BINDING);
    if is_sampled { ImageLayout::SHADER_READ_ONLY_OPTIMAL } else { COPYING }
}
