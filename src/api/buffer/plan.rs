//! From a descriptor to a buffer: WebGPU's checks, and what to ask of memory.

use std::sync::Arc;

use ash::vk::BufferUsageFlags as RawUsage;

use super::{Buffer, BufferInner};
use crate::error::{Result, ensure};
use crate::memory::AllocationRequest;
use crate::operations::{BufferSpec, DeviceInner};
use crate::types::{BufferDescriptor, Placement, Purpose, Usage};
use crate::util::Label;
use crate::vulkan::HostPtr;

/// Vulkan asks this of an acceleration structure's offset.
const STRUCTURE_ALIGNMENT: u64 = 256;

/// A buffer that is yet to be made.
pub(crate) struct Plan<'a> {
    pub usage: Usage,
    raw_usage: RawUsage,
    spec: BufferSpec<'a>,
}

impl<'a> Plan<'a> {
    #[inline]
    pub fn of(
        descriptor: &BufferDescriptor<'_>,
        device: &DeviceInner,
        label: &'a Label,
    ) -> Result<Self> {
        let BufferDescriptor { size, mapped_at_creation, dedicated, alignment, .. } = *descriptor;
        ensure!(
            !mapped_at_creation || size.is_multiple_of(4),
            Range,
            "size {size} is not a multiple of 4, as it must be for a buffer mapped at creation"
        );
        let (usage, raw_usage) = descriptor.usages(&device.gpu)?;
        let (limit, most) = (device.options.max_buffer_size, device.gpu.limits.max_buffer_size);
        ensure!(
            size <= limit,
            Validation,
            "size {size} is past max_buffer_size, {limit}; that is an option, and this device allows {most}"
        );
        ensure!(
            alignment.is_power_of_two(),
            Validation,
            "alignment {alignment} is not a power of two"
        );

        let purpose = match descriptor.placement {
            _ if usage.is_mappable() => Purpose::MappableBuffer,
            Placement::ResizableBar => Purpose::BufferInResizableBar,
            Placement::Auto if mapped_at_creation => Purpose::BufferMappedAtCreation,
            Placement::Auto => Purpose::Buffer,
        };
        let mut plan =
            Self { raw_usage, ..Self::unchecked(device, size, usage, purpose, dedicated, label) };
        if device.gpu.device_address && !usage.is_mappable() {
            plan.spec.address_alignment = alignment;
        }
        let request = &mut plan.spec.request;
        (request.align, request.must_fit) = (request.align.max(alignment), descriptor.must_fit);
        if raw_usage.contains(RawUsage::ACCELERATION_STRUCTURE_STORAGE_KHR) {
            request.align = request.align.max(STRUCTURE_ALIGNMENT);
        }
        // With the option, every block has that already.
        request.raw_usage = raw_usage & !RawUsage::SHADER_DEVICE_ADDRESS;
        Ok(plan)
    }

    #[inline]
    pub(super) fn unchecked(
        device: &DeviceInner,
        size: u64,
        usage: Usage,
        purpose: Purpose,
        dedicated: bool,
        label: &'a Label,
    ) -> Self {
        let align = usage.binding_alignment(&device.gpu.limits).max(HostPtr::ALIGN as u64);
        let spec = BufferSpec {
            request: AllocationRequest::buffer(size, align, purpose, label),
            dedicated,
            address_alignment: 1,
            has_host_usage: usage.is_mappable()
                || usage.intersects(Usage::COPY_SRC | Usage::COPY_DST),
        };
        Self { usage, raw_usage: RawUsage::empty(), spec }
    }

    pub(super) fn aligned(mut self, alignment: u64) -> Self {
        self.spec.request.align = self.spec.request.align.max(alignment);
        self
    }

    #[inline]
    pub fn build(&self, device: &Arc<DeviceInner>) -> Result<Buffer> {
        let (&Self { usage, raw_usage, .. }, size) = (self, self.spec.request.size);
        let limit = device.gpu.limits.max_buffer_size;
        ensure!(
            size <= limit,
            OutOfMemory,
            "size {size} is past the device's largest allocation, {limit}"
        );
        let key = device.create_buffer(&self.spec)?;
        Ok(Buffer(Arc::new(BufferInner { device: device.clone(), key, size, usage, raw_usage })))
    }
}
