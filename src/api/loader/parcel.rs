//! Filled pieces, and the one command buffer that copies a number of them.
//!
//! Nothing else uses these resources or this staging, and their memory's last owner is long done. So
//! a parcel needs no barrier but for images' layouts, and none of those waits for other work.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use ash::vk::{self, AccessFlags as Access, ImageLayout, PipelineStageFlags as Stages};

use super::desk::Route;
use super::load::{Resource, Ticket};
use super::staging::Room;
use crate::api::texture::Texture;
use crate::error::{Error, Result};
use crate::memory::Location;
use crate::operations::DeviceInner;
use crate::stats::Decision;
use crate::submit::{LoadCommands, layout_change};
use crate::sync::Timeline;
use crate::texels::TexelBox;
use crate::types::TextureUsage;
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

    /// Pieces that agree in this share a command.
    fn ends(&self) -> (vk::Buffer, vk::Buffer, vk::Image) {
        let from = self.room.location().gpu.buffer;
        match &self.cargo.resource {
            Resource::Buffer(buffer) => (from, buffer.0.at(0).buffer, vk::Image::null()),
            Resource::Texture(texture) => (from, vk::Buffer::null(), texture.0.image),
        }
    }

    fn buffer_region(&self) -> Option<vk::BufferCopy> {
        let (Resource::Buffer(buffer), Part::Bytes(range)) = (&self.cargo.resource, &self.part)
        else {
            return None;
        };
        let (src_offset, dst_offset) =
            (self.room.location().gpu.offset, buffer.0.at(range.start).offset);
        Some(vk::BufferCopy { src_offset, dst_offset, size: self.size() })
    }

    fn image_region(&self) -> Option<vk::BufferImageCopy> {
        let Part::Texels(texels) = &self.part else { return None };
        Some(texels.tight_region().buffer_offset(self.room.location().gpu.offset))
    }

    fn opening_barrier(&self) -> Option<vk::ImageMemoryBarrier<'static>> {
        let Resource::Texture(Texture(texture)) = &self.cargo.resource else { return None };
        let barrier =
            layout_change(texture.image, texture.shape.whole(), ImageLayout::UNDEFINED, COPYING);
        (self.start == 0).then(|| {
            barrier.src_access_mask(Access::empty()).dst_access_mask(Access::TRANSFER_WRITE)
        })
    }

    fn closing_barrier(&self, gpu: &Gpu) -> Option<vk::ImageMemoryBarrier<'static>> {
        let Resource::Texture(texture) = &self.cargo.resource else { return None };
        let (layout, family) = (final_layout(texture), self.cargo.releasing_family(gpu));
        let mut barrier = layout_change(texture.0.image, texture.0.shape.whole(), COPYING, layout)
            .src_access_mask(Access::TRANSFER_WRITE)
            .dst_access_mask(Access::empty());
        if let Some(family) = family {
            barrier = barrier
                .src_queue_family_index(family)
                .dst_queue_family_index(gpu.queue_families[0]);
        }
        let is_last = self.start + self.size() == self.cargo.size;
        (is_last && (layout != COPYING || family.is_some())).then_some(barrier)
    }
}

impl Parcel {
    /// `recorder` is empty, and for the pieces' route. After an error, their loads have failed.
    pub fn record(
        timeline: &Arc<Timeline>,
        pool: Result<CommandPool>,
        mut pieces: Vec<Piece>,
    ) -> Option<Self> {
        let (gpu, serial) = (&timeline.gpu, timeline.submitted() + 1);
        pieces.sort_by_key(Piece::ends);
        let recorded = pool.and_then(|mut pool| {
            let commands = pool.begin()?;
            // SAFETY: it is recording, for the queue that the pieces were cut for.
            let summary = unsafe { record_copies(gpu, commands, &pieces) };
            // SAFETY: there is no render pass or query.
            unsafe { pool.end(commands) }.map(|()| (pool, commands, summary))
        });
        let (pool, commands, summary) = recorded.inspect_err(|error| fail(&pieces, error)).ok()?;
        Some(Self {
            pieces,
            pool,
            load: LoadCommands { commands, summary, timeline: timeline.clone(), serial },
        })
    }
}

pub(super) fn fail(pieces: &[Piece], error: &Error) {
    pieces.iter().for_each(|piece| piece.cargo.ticket.fail(error.clone()));
}

/// # Safety
/// `commands` is recording, for the pieces' queue. Each load's earlier pieces are submitted first.
unsafe fn record_copies(gpu: &Gpu, commands: vk::CommandBuffer, pieces: &[Piece]) -> Decision {
    let (device, mut barriers, mut copies) = (&gpu.device, 0, 0);
    let mut barrier = |stages, images: Vec<_>| {
        if !images.is_empty() {
            // SAFETY: any queue has these stages, and each image is in the layout that is named.
            unsafe { gpu.image_barrier(commands, stages, &images) };
            barriers += 1;
        }
    };
    barrier(
        [Stages::TOP_OF_PIPE, Stages::TRANSFER],
        pieces.iter().filter_map(Piece::opening_barrier).collect(),
    );
    for group in pieces.chunk_by(|a, b| a.ends() == b.ends()) {
        let (from, buffer, image) = group[0].ends();
        // SAFETY: the pieces keep all three alive, are within them and do not overlap. Boxes were
        // cut to the queue's granularity.
        unsafe {
            if image == vk::Image::null() {
                let regions = Vec::from_iter(group.iter().filter_map(Piece::buffer_region));
                device.cmd_copy_buffer(commands, from, buffer, &regions);
            } else {
                let regions = Vec::from_iter(group.iter().filter_map(Piece::image_region));
                device.cmd_copy_buffer_to_image(commands, from, image, COPYING, &regions);
            }
        }
        copies += 1;
    }
    barrier(
        [Stages::TRANSFER, Stages::BOTTOM_OF_PIPE],
        pieces.iter().filter_map(|it| it.closing_barrier(gpu)).collect(),
    );

    Decision::LoadsCopied {
        size: pieces.iter().map(Piece::size).sum(),
        regions: pieces.len() as u64,
        commands: copies,
        barriers,
        transfer_queue: pieces.iter().any(|it| it.cargo.route == Route::Transfer),
    }
}

/// Most textures are then sampled with no further change.
fn final_layout(texture: &Texture) -> ImageLayout {
    let is_sampled = texture.usage().contains(TextureUsage::TEXTURE_BINDING);
    if is_sampled { ImageLayout::SHADER_READ_ONLY_OPTIMAL } else { COPYING }
}
