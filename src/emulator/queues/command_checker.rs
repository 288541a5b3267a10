//! Checks one command against its pool's queue family, and notes what it touches.

use std::{array, fmt, ops::Range};

use ash::vk::{self, Handle, PipelineStageFlags2 as Stages, QueueFlags};

use super::{
    recorded_uses::{AccessKind, BarrierTransition, ResourceUse},
    shape::{ImageRegion, ImageShape, subresources},
};
use crate::emulator::{
    device::EmulatedDevice,
    queue_families::{GRAPHICS_OR_COMPUTE, sides},
};

/// Checks the one command that is being recorded. A hook makes one for the length of its call.
pub struct CommandChecker<'a> {
    device: &'a EmulatedDevice,
    commands: vk::CommandBuffer,
    call: &'static str,
    family: u32,
    properties: &'a vk::QueueFamilyProperties,
}

impl<'a> CommandChecker<'a> {
    /// Returns `None` if there is nothing to check: either the queues are real, or the device has
    /// only one queue and it supports both graphics and compute.
    pub fn new(
        device: &'a EmulatedDevice,
        commands: vk::CommandBuffer,
        call: &'static str,
    ) -> Option<Self> {
        let is_tracked = device.tracker.is_some();
        let family = match is_tracked {
            true => device.with_object(device.id(commands), |it| it.family)?,
            false => device.queues.names().next()?.family,
        };
        let properties = device.gpu.layout.queue_families.get(family as usize)?;
        (is_tracked || !properties.queue_flags.contains(GRAPHICS_OR_COMPUTE)).then_some(Self {
            device,
            commands,
            call,
            family,
            properties,
        })
    }

    /// Runs `note` with a checker for this command, if there is anything to check.
    pub fn note(
        device: &'a EmulatedDevice,
        commands: vk::CommandBuffer,
        call: &'static str,
        note: impl FnOnce(&Self),
    ) {
        Self::new(device, commands, call).inspect(note);
    }

    fn violation(&self, rule: fmt::Arguments) {
        let (family, flags) = (self.family, self.properties.queue_flags);
        self.device.gpu.violation(self.call, format!("queue family {family} ({flags:?}) {rule}"));
    }

    /// Reports a violation unless the family has at least one of `flags`.
    pub fn needs(&self, flags: QueueFlags, what: impl fmt::Display) {
        if !self.properties.queue_flags.intersects(flags) {
            self.violation(format_args!("cannot run {what}, which needs {flags:?}"));
        }
    }

    /// Checks that the family supports the pipeline stages of a barrier.
    pub fn stages(&self, stages: Stages) {
        let anywhere = Stages::TOP_OF_PIPE
            | Stages::BOTTOM_OF_PIPE
            | Stages::HOST
            | Stages::ALL_COMMANDS
            | Stages::TRANSFER
            | Stages::COPY
            | Stages::BLIT
            | Stages::RESOLVE
            | Stages::CLEAR
            | Stages::ACCELERATION_STRUCTURE_COPY_KHR;
        let graphics = Stages::ALL_GRAPHICS
            | Stages::VERTEX_INPUT
            | Stages::INDEX_INPUT
            | Stages::VERTEX_ATTRIBUTE_INPUT
            | Stages::PRE_RASTERIZATION_SHADERS
            | Stages::VERTEX_SHADER
            | Stages::TESSELLATION_CONTROL_SHADER
            | Stages::TESSELLATION_EVALUATION_SHADER
            | Stages::GEOMETRY_SHADER
            | Stages::FRAGMENT_SHADER
            | Stages::EARLY_FRAGMENT_TESTS
            | Stages::LATE_FRAGMENT_TESTS
            | Stages::COLOR_ATTACHMENT_OUTPUT;
        for (used, flags) in [
            (stages & graphics, QueueFlags::GRAPHICS),
            (stages & Stages::COMPUTE_SHADER, QueueFlags::COMPUTE),
            (stages & !(anywhere | graphics | Stages::COMPUTE_SHADER), GRAPHICS_OR_COMPUTE),
        ] {
            if !used.is_empty() {
                self.needs(flags, format_args!("a barrier at {used:?}"));
            }
        }
    }

    pub fn execute(&self, secondary: vk::CommandBuffer) {
        let family = self.device.with_object(self.device.id(secondary), |it| it.family);
        if let Some(family) = family.filter(|&it| it != self.family) {
            self.violation(format_args!("cannot run a command buffer of family {family}"));
        }
        self.device.track(|tracker| tracker.execute(self.commands, secondary));
    }

    pub fn note_shader_use(&self) {
        self.device.track(|tracker| tracker.owners.note_shader_use(self.family));
    }

    /// Records the command's use of ranges of a resource. For a `CONCURRENT` resource, also checks
    /// that it lists this family.
    fn touch(
        &self,
        resource: impl Handle,
        access: AccessKind,
        ranges: impl Iterator<Item = Range<u64>>,
    ) {
        let (device, resource) = (self.device, self.device.id(resource));
        let (shared_by, is_shader_writable) = device
            .with_object(resource, |it| (it.shared_by, it.is_shader_writable))
            .unwrap_or_default();
        if shared_by.is_some_and(|families| families >> self.family & 1 == 0) {
            let resource = device.describe(resource);
            self.violation(format_args!(
                "has no share in the ownership of {resource}, which is CONCURRENT and does not list it"
            ));
        }
        let what = ResourceUse {
            call: self.call,
            resource,
            is_exclusive: shared_by.is_none(),
            is_shader_writable,
            access,
        };
        device.track(|tracker| tracker.recording(self.commands).add(what, ranges));
    }

    /// Records a use of parts of a buffer, each given as an offset and a size.
    pub fn buffer(
        &self,
        buffer: vk::Buffer,
        access: AccessKind,
        parts: impl IntoIterator<Item = (u64, u64)>,
    ) {
        self.touch(buffer, access, parts.into_iter().map(|(at, size)| at..at.saturating_add(size)));
    }

    /// Records a use of one range of a buffer. `size` may be `VK_WHOLE_SIZE`.
    pub fn bytes(&self, buffer: vk::Buffer, offset: u64, size: u64, access: AccessKind) {
        let whole = self.device.with_object(self.device.id(buffer), |it| it.size).flatten();
        self.buffer(
            buffer,
            access,
            [(offset, size.min(whole.unwrap_or(0).saturating_sub(offset)))],
        );
    }

    /// Returns `None` for a swapchain's image, which is not in the object table.
    fn shape(&self, image: vk::Image) -> Option<ImageShape> {
        self.device.with_object(self.device.id(image), |it| it.shape).flatten()
    }

    pub fn subresources(
        &self,
        image: vk::Image,
        range: vk::ImageSubresourceRange,
        access: AccessKind,
    ) {
        if let Some(shape) = self.shape(image) {
            self.touch(image, access, shape.subresource_indices(range));
        }
    }

    /// What a barrier with these families and layouts does to its resource, if anything.
    pub fn barrier_access(
        &self,
        resource: impl Handle,
        transition: BarrierTransition,
    ) -> Option<AccessKind> {
        let [from, to] = transition.families;
        let is_emulated = |family| (family as usize) < self.device.gpu.layout.queue_families.len();
        let shared_by = || self.device.with_object(self.device.id(resource), |it| it.shared_by);
        // A `CONCURRENT` resource has no owner, whatever the barrier says.
        if from != to && is_emulated(from) && is_emulated(to) && shared_by().flatten().is_none() {
            match self.family {
                family if family == from => return Some(AccessKind::Release(transition)),
                family if family == to => return Some(AccessKind::Acquire(transition)),
                _ => self
                    .violation(format_args!("is no party to an ownership transfer {transition}")),
            }
        }
        let is_import = [vk::QUEUE_FAMILY_EXTERNAL, vk::QUEUE_FAMILY_FOREIGN_EXT].contains(&from);
        match transition.layouts {
            _ if is_import || transition.discards() => Some(AccessKind::Replace),
            Some([old, new]) if old != new => Some(AccessKind::Update),
            _ => None,
        }
    }

    pub fn clear(&self, flags: QueueFlags, image: vk::Image, ranges: &[vk::ImageSubresourceRange]) {
        self.needs(flags, "this command");
        ranges.iter().for_each(|&range| self.subresources(image, range, AccessKind::Replace));
    }

    /// Checks one image of a copy against the family's transfer granularity, and records its use.
    /// Ownership is tracked for whole subresources, so a write to part of one counts as `Update`.
    fn texels(&self, image: vk::Image, shape: ImageShape, texels: ImageRegion, access: AccessKind) {
        let granularity = sides(self.properties.min_image_transfer_granularity);
        if !shape.fits(texels, granularity) {
            let ImageRegion {
                layers: vk::ImageSubresourceLayers { mip_level, .. },
                offset,
                extent,
            } = texels;
            let (size, block) = (shape.level_size(mip_level), shape.block);
            let image = self.device.describe(self.device.id(image));
            self.violation(format_args!(
                "has a granularity of {granularity:?} blocks of {block:?}; offset {offset:?} and \
                 extent {extent:?} are off it, in mip level {mip_level} ({size:?}) of {image}"
            ));
        }
        let is_partial_write = access == AccessKind::Replace && !shape.fits(texels, [0; 3]);
        let access = if is_partial_write { AccessKind::Update } else { access };
        self.touch(image, access, shape.subresource_indices(subresources(texels.layers)));
    }

    pub fn upload(
        &self,
        from: vk::Buffer,
        to: vk::Image,
        regions: impl Iterator<Item = vk::BufferImageCopy>,
    ) {
        for region in regions {
            let depth_stencil = vk::ImageAspectFlags::DEPTH | vk::ImageAspectFlags::STENCIL;
            if region.image_subresource.aspect_mask.intersects(depth_stencil) {
                self.needs(QueueFlags::GRAPHICS, "a copy to depth or stencil");
            }
            self.buffer_and_image((from, AccessKind::Read), (to, AccessKind::Replace), region);
        }
    }

    pub fn download(
        &self,
        from: vk::Image,
        to: vk::Buffer,
        regions: impl Iterator<Item = vk::BufferImageCopy>,
    ) {
        regions.for_each(|it| {
            self.buffer_and_image((to, AccessKind::Replace), (from, AccessKind::Read), it)
        });
    }

    fn buffer_and_image(
        &self,
        (buffer, buffer_access): (vk::Buffer, AccessKind),
        (image, image_access): (vk::Image, AccessKind),
        region: vk::BufferImageCopy,
    ) {
        let offset = region.buffer_offset;
        if !offset.is_multiple_of(4) {
            self.needs(
                GRAPHICS_OR_COMPUTE,
                format_args!("a bufferOffset of {offset}, not a multiple of 4"),
            );
        }
        if let Some(shape) = self.shape(image) {
            let extent = sides(region.image_extent);
            let texels = ImageRegion::new(region.image_subresource, region.image_offset, extent);
            self.buffer(buffer, buffer_access, shape.rows(region));
            self.texels(image, shape, texels, image_access);
        }
    }

    pub fn copy_image(
        &self,
        from: vk::Image,
        to: vk::Image,
        regions: impl Iterator<Item = vk::ImageCopy>,
    ) {
        let (source, target) = (self.shape(from), self.shape(to));
        for it in regions {
            let extent = sides(it.extent);
            if let Some(shape) = source {
                let texels = ImageRegion::new(it.src_subresource, it.src_offset, extent);
                self.texels(from, shape, texels, AccessKind::Read);
            }
            if let Some(shape) = target {
                let extent = shape.extent_from(source.unwrap_or(shape), extent);
                let texels = ImageRegion::new(it.dst_subresource, it.dst_offset, extent);
                self.texels(to, shape, texels, AccessKind::Replace);
            }
        }
    }

    pub fn blit(
        &self,
        from: vk::Image,
        read: vk::ImageSubresourceLayers,
        to: vk::Image,
        written: vk::ImageSubresourceLayers,
        corners: [vk::Offset3D; 2],
    ) {
        let [first, second] = corners.map(|it| [it.x, it.y, it.z]);
        let extent = array::from_fn(|axis| first[axis].abs_diff(second[axis]));
        let is_whole = self.shape(to).is_some_and(|it| it.level_size(written.mip_level) == extent);
        let access = if is_whole { AccessKind::Replace } else { AccessKind::Update };
        self.subresources(from, subresources(read), AccessKind::Read);
        self.subresources(to, subresources(written), access);
    }
}
