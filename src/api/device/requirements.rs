//! What the library needs of a device, and adding that to anyone's `VkDeviceCreateInfo`.

use std::ffi::{CStr, c_void};
use std::mem::offset_of;

use ash::{khr, vk};

use super::Device;
use super::physical::{PhysicalDeviceInfo, missing_features};
use crate::error::{Result, ensure, in_call};
use crate::types::Options;
use crate::vulkan::pointers::{array, chain};

/// The main queue needs one of these flags. A transfer-only queue cannot clear images, and its
/// granularity may forbid copying some boxes of texels.
pub(super) const QUEUE_KINDS: vk::QueueFlags =
    vk::QueueFlags::from_raw(vk::QueueFlags::GRAPHICS.as_raw() | vk::QueueFlags::COMPUTE.as_raw());

/// What an engine must enable on a device that it gives to [`Device::from_raw`].
/// [`create_device`](Self::create_device) enables it all.
///
/// To enable the features by hand, set them in the chain's `VkPhysicalDeviceVulkan12Features` if it
/// has one, and otherwise chain each feature's own structure.
///
/// Beyond these fields, a device that offers `VK_KHR_portability_subset`, as MoltenVK's do, needs
/// that extension enabled, and its `imageView2DOn3DImage` feature if it has it.
///
/// Vulkan 1.1 will do too, with the extensions that the required features came from:
/// `VK_KHR_timeline_semaphore`, and `VK_KHR_buffer_device_address` if the options ask for it.
/// `create_device` enables them wherever they are offered. An instance whose `apiVersion` is 1.0,
/// as in many tutorials, is refused.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Requirements {
    /// The lowest Vulkan version, of both the instance and the device, that needs no extension.
    pub api_version: u32,
    /// The queue's family must have at least one of these.
    pub queue_flags: vk::QueueFlags,
    /// The device extensions that this version needs. There are none at present.
    pub device_extensions: &'static [&'static CStr],
    /// The features. Vulkan forbids chaining this structure beside another of its type, or beside
    /// one that it absorbed, such as `VkPhysicalDeviceDescriptorIndexingFeatures`.
    pub features: vk::PhysicalDeviceVulkan12Features<'static>,
}

impl Device {
    /// What [`from_raw`](Self::from_raw) needs of a device, with these options.
    pub fn requirements(options: &Options) -> Requirements {
        Requirements {
            api_version: vk::API_VERSION_1_2,
            queue_flags: QUEUE_KINDS,
            device_extensions: &[],
            features: vk::PhysicalDeviceVulkan12Features::default()
                .timeline_semaphore(true)
                .buffer_device_address(options.buffer_device_address),
        }
    }
}

impl Requirements {
    /// Calls `vkCreateDevice` with `info` and these requirements, whatever `info`'s chain holds.
    ///
    /// Each required feature is turned on in the chain's own structure for that feature, if there
    /// is one, and otherwise in an added structure. A portability driver gets
    /// `VK_KHR_portability_subset`, with every feature of it that the device has unless the chain
    /// chooses among them. The chain is restored before this returns. The device is the caller's to
    /// destroy.
    ///
    /// This adds no queue, so a transfer queue must be among your own `VkDeviceQueueCreateInfo`s.
    ///
    /// # Errors
    /// Unsupported, naming what the instance or the device lacks. Validation, if features were
    /// added to [`features`](Self::features) instead of `info`. Out of memory, or device lost.
    ///
    /// # Safety
    /// As for [`ash::Instance::create_device`]. The chain's structures can be written to during the
    /// call, which is true of every structure that `push_next` added.
    pub unsafe fn create_device(
        &self,
        instance: &ash::Instance,
        physical_device: vk::PhysicalDevice,
        info: &vk::DeviceCreateInfo<'_>,
        allocation_callbacks: Option<&vk::AllocationCallbacks<'_>>,
    ) -> Result<ash::Device> {
        in_call!(("Requirements::create_device"), {
            let most = Device::requirements(&Options::default().buffer_device_address(true));
            let added = missing_features(&self.features, &most.features).join(", ");
            ensure!(added.is_empty(), Validation, "ask for {added} in `info`, not in `features`");

            // SAFETY: by the contract, which lets the feature flags in the chain be written.
            unsafe {
                let physical = PhysicalDeviceInfo::new(instance, physical_device)?;
                let has_slice_views = physical
                    .portability()
                    .is_some_and(|it| it.image_view2_d_on3_d_image == vk::TRUE);
                let needed = self.needed().chain(has_slice_views.then_some(Feature::SliceViews));
                let off: Vec<_> = needed.filter_map(|it| it.find_disabled(info.p_next)).collect();
                off.iter().for_each(|flag| flag.write(vk::TRUE));
                // Vulkan cannot be asked the instance's version, so assume 1.1. On 1.2 the added
                // extensions do no harm.
                let device = self.added_to(&physical, vk::API_VERSION_1_1, info, |info| {
                    physical.create_device(info, allocation_callbacks)
                });
                off.iter().for_each(|flag| flag.write(vk::FALSE));
                device
            }
        })
    }

    /// The features that these requirements need on every device, portability driver or not.
    pub(super) fn needed(&self) -> impl Iterator<Item = Feature> {
        let address = self.features.buffer_device_address == vk::TRUE;
        [Feature::Timeline].into_iter().chain(address.then_some(Feature::Address))
    }

    /// Calls `create` with a copy of `info`, to which the missing extensions and feature structures
    /// have been added.
    ///
    /// # Safety
    /// The pointers in `info` are valid.
    pub(super) unsafe fn added_to<T>(
        &self,
        physical: &PhysicalDeviceInfo<'_>,
        instance_version: u32,
        info: &vk::DeviceCreateInfo<'_>,
        create: impl FnOnce(&vk::DeviceCreateInfo<'_>) -> T,
    ) -> T {
        let mut portability = physical.portability();
        // SAFETY: by the contract.
        let mut names: Vec<_> = unsafe {
            let theirs = array(info.pp_enabled_extension_names, info.enabled_extension_count);
            theirs.iter().map(|&name| CStr::from_ptr(name)).collect()
        };
        names.extend(self.device_extensions);
        if instance_version.min(physical.properties.api_version) < vk::API_VERSION_1_2 {
            let sources = self.needed().map(Feature::extension);
            names.extend(sources.filter(|name| physical.has_extension(name)));
        }
        // A device that offers the portability subset requires it to be enabled.
        names.extend(portability.map(|_| khr::portability_subset::NAME));
        names.sort_unstable();
        names.dedup();
        let names: Vec<_> = names.iter().map(|name| name.as_ptr()).collect();

        // Unlike `VkPhysicalDeviceVulkan12Features`, these two structures are valid beside every
        // other promoted structure and extension. Pushing puts them in front, so the chain is not
        // written to.
        let mut timeline =
            vk::PhysicalDeviceTimelineSemaphoreFeatures::default().timeline_semaphore(true);
        let mut address =
            vk::PhysicalDeviceBufferDeviceAddressFeatures::default().buffer_device_address(true);
        // SAFETY: by the contract.
        let is_absent = |feature: Feature| unsafe { feature.find_in_chain(info.p_next) }.is_none();
        let mut whole = info.enabled_extension_names(&names);
        if is_absent(Feature::Timeline) {
            whole = whole.push_next(&mut timeline);
        }
        if self.features.buffer_device_address == vk::TRUE && is_absent(Feature::Address) {
            whole = whole.push_next(&mut address);
        }
        if let Some(all) = portability.as_mut().filter(|_| is_absent(Feature::SliceViews)) {
            whole = whole.push_next(all);
        }
        create(&whole)
    }
}

/// A feature that the library uses. Only one structure of a `pNext` chain may have a flag for it.
#[derive(Clone, Copy)]
pub(super) enum Feature {
    Timeline,
    Address,
    /// 2D views of a 3D image's slices. Only a portability driver can lack this feature.
    SliceViews,
}

impl Feature {
    pub fn name(self) -> &'static str {
        match self {
            Self::Timeline => "timelineSemaphore",
            Self::Address => "bufferDeviceAddress",
            Self::SliceViews => "imageView2DOn3DImage",
        }
    }

    fn extension(self) -> &'static CStr {
        match self {
            Self::Timeline => khr::timeline_semaphore::NAME,
            Self::Address => khr::buffer_device_address::NAME,
            Self::SliceViews => khr::portability_subset::NAME,
        }
    }

    /// Finds this feature's flag in a `pNext` chain, if a structure there has one.
    ///
    /// # Safety
    /// `next` is null or starts a valid chain.
    unsafe fn find_in_chain(self, next: *const c_void) -> Option<*mut vk::Bool32> {
        use vk::StructureType as Tag;
        let offset_in = |tag| match (self, tag) {
            (Self::Timeline, Tag::PHYSICAL_DEVICE_VULKAN_1_2_FEATURES) => {
                Some(offset_of!(vk::PhysicalDeviceVulkan12Features<'_>, timeline_semaphore))
            }
            (Self::Address, Tag::PHYSICAL_DEVICE_VULKAN_1_2_FEATURES) => {
                Some(offset_of!(vk::PhysicalDeviceVulkan12Features<'_>, buffer_device_address))
            }
            (Self::Timeline, Tag::PHYSICAL_DEVICE_TIMELINE_SEMAPHORE_FEATURES) => Some(offset_of!(
                vk::PhysicalDeviceTimelineSemaphoreFeatures<'_>,
                timeline_semaphore
            )),
            (Self::Address, Tag::PHYSICAL_DEVICE_BUFFER_DEVICE_ADDRESS_FEATURES) => {
                Some(offset_of!(
                    vk::PhysicalDeviceBufferDeviceAddressFeatures<'_>,
                    buffer_device_address
                ))
            }
            (Self::SliceViews, Tag::PHYSICAL_DEVICE_PORTABILITY_SUBSET_FEATURES_KHR) => {
                Some(offset_of!(
                    vk::PhysicalDevicePortabilitySubsetFeaturesKHR<'_>,
                    image_view2_d_on3_d_image
                ))
            }
            _ => None,
        };
        // SAFETY: by the contract, and a structure's tag names its type.
        unsafe {
            chain(next).find_map(|(tag, at)| Some(at.byte_add(offset_in(tag)?).cast_mut().cast()))
        }
    }

    /// Finds this feature's flag in a `pNext` chain, if the flag is there and is off.
    ///
    /// # Safety
    /// `next` is null or starts a valid chain.
    pub unsafe fn find_disabled(self, next: *const c_void) -> Option<*mut vk::Bool32> {
        // SAFETY: by the contract.
        unsafe { self.find_in_chain(next).filter(|flag| flag.read() == vk::FALSE) }
    }
}
