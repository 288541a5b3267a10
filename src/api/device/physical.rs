//! What one physical device has, and what it lacks for a `VkDeviceCreateInfo`.

use std::ffi::CStr;
use std::fmt::Debug;
use std::ptr;

use ash::khr;
use ash::vk::{self, TaggedStructure};

use crate::error::{Result, ensure, error};
use crate::vulkan::pointers::{array, chain};
use crate::vulkan::{Limits, driver_error, supports_extension};

/// The remedy that errors give for a Vulkan 1.0 instance.
pub(super) const OLD_INSTANCE: &str =
    "set the instance's VkApplicationInfo::apiVersion to 1.1 or later";

/// The properties and extensions of a physical device. The device is known to have timeline
/// semaphores, and its instance to allow the `vkGetPhysicalDevice*2` functions.
pub(super) struct PhysicalDeviceInfo<'a> {
    instance: &'a ash::Instance,
    handle: vk::PhysicalDevice,
    pub name: String,
    pub properties: vk::PhysicalDeviceProperties,
    pub limits: Limits,
    extensions: Vec<vk::ExtensionProperties>,
}

impl<'a> PhysicalDeviceInfo<'a> {
    /// Queries the device. Fails as unsupported if the device or the instance is too old.
    ///
    /// # Safety
    /// `handle` is of `instance`, which stays alive for `'a`.
    pub unsafe fn new(instance: &'a ash::Instance, handle: vk::PhysicalDevice) -> Result<Self> {
        // SAFETY: by the contract.
        let properties = unsafe { instance.get_physical_device_properties(handle) };
        let (name, version) = (device_name(&properties), properties.api_version);
        // SAFETY: by the contract.
        let extensions = unsafe { instance.enumerate_device_extension_properties(handle) }
            .map_err(|code| driver_error("vkEnumerateDeviceExtensionProperties", code))?;
        let has_extension = supports_extension(&extensions, khr::timeline_semaphore::NAME);
        ensure!(
            version >= if has_extension { vk::API_VERSION_1_1 } else { vk::API_VERSION_1_2 },
            Unsupported,
            "{name} lacks Vulkan 1.2 (it has {}.{}), and 1.1 with VK_KHR_timeline_semaphore",
            vk::api_version_major(version),
            vk::api_version_minor(version)
        );
        // Where the Vulkan loader gives no function, ash puts in a stub that panics. Comparing with
        // that stub shows whether the function is missing.
        let withheld = ash::InstanceFnV1_1::load(|_| ptr::null()).get_physical_device_properties2;
        ensure!(
            !ptr::fn_addr_eq(instance.fp_v1_1().get_physical_device_properties2, withheld),
            Unsupported,
            "the instance is of Vulkan 1.0: {OLD_INSTANCE}"
        );
        let mut allocations = vk::PhysicalDeviceMaintenance3Properties::default();
        let mut buffers =
            vk::PhysicalDeviceMaintenance4Properties::default().max_buffer_size(u64::MAX);
        let mut query = vk::PhysicalDeviceProperties2::default().push_next(&mut allocations);
        if supports_extension(&extensions, khr::maintenance4::NAME) {
            query = query.push_next(&mut buffers);
        }
        // SAFETY: the device knows both structures, by its version and its extensions.
        unsafe { instance.get_physical_device_properties2(handle, &mut query) };
        // For a 1.0 instance the Vulkan loader answers in the driver's place, and skips the chain.
        ensure!(
            allocations.max_memory_allocation_size != 0,
            Unsupported,
            "the instance is of Vulkan 1.0: {OLD_INSTANCE}"
        );
        let limits = Limits::new(
            &properties.limits,
            allocations.max_memory_allocation_size,
            buffers.max_buffer_size,
        );
        Ok(Self { instance, handle, name, properties, limits, extensions })
    }

    pub fn has_extension(&self, name: &CStr) -> bool {
        supports_extension(&self.extensions, name)
    }

    /// The device's `VK_KHR_portability_subset` features, or `None` if it does not have that
    /// extension.
    pub fn portability(&self) -> Option<vk::PhysicalDevicePortabilitySubsetFeaturesKHR<'static>> {
        self.has_extension(khr::portability_subset::NAME).then(|| self.features())
    }

    /// Queries one feature structure. All its features are off if the driver does not know the
    /// structure.
    fn features<T: Default + vk::ExtendsPhysicalDeviceFeatures2>(&self) -> T {
        let mut features = T::default();
        let mut query = vk::PhysicalDeviceFeatures2::default().push_next(&mut features);
        // SAFETY: the handles belong together, and a driver skips a structure that it does not
        // know.
        unsafe { self.instance.get_physical_device_features2(self.handle, &mut query) };
        features
    }

    /// Checks that the device has the extensions and features that `info` enables. The error names
    /// every missing extension, and every missing feature that is core in Vulkan 1.3 or of the
    /// portability subset. The features of other extensions are left to `vkCreateDevice`.
    ///
    /// # Safety
    /// The pointers in `info` are valid.
    pub unsafe fn check(&self, info: &vk::DeviceCreateInfo<'_>) -> Result<()> {
        // SAFETY: by the contract, and a structure's tag names its type.
        let lacking: Vec<_> = unsafe {
            let extensions = array(info.pp_enabled_extension_names, info.enabled_extension_count)
                .iter()
                .map(|&name| CStr::from_ptr(name))
                .filter(|name| !self.has_extension(name))
                .map(|name| name.to_string_lossy().into_owned());
            let core = self.instance.get_physical_device_features(self.handle);
            let plain =
                info.p_enabled_features.as_ref().map(|wanted| missing_features(wanted, &core));

            macro_rules! compare {
                ($($Features:ident)*) => {
                    |(tag, at): (_, *const std::ffi::c_void)| match tag {
                        vk::PhysicalDeviceFeatures2::STRUCTURE_TYPE => {
                            missing_features(&(*at.cast::<vk::PhysicalDeviceFeatures2<'_>>()).features, &core)
                        }
                        vk::PhysicalDevicePortabilitySubsetFeaturesKHR::STRUCTURE_TYPE => {
                            let had = self.portability();
                            had.map_or(Vec::new(), |had| missing_features(&*at.cast(), &had))
                        }
                        $(vk::$Features::STRUCTURE_TYPE => {
                            missing_features::<vk::$Features<'_>>(&*at.cast(), &self.features())
                        })*
                        _ => Vec::new(),
                    }
                };
            }
            let chained = chain(info.p_next).flat_map(compare! {
                PhysicalDeviceVulkan11Features
                PhysicalDevice16BitStorageFeatures
                PhysicalDeviceMultiviewFeatures
                PhysicalDeviceProtectedMemoryFeatures
                PhysicalDeviceSamplerYcbcrConversionFeatures
                PhysicalDeviceShaderDrawParametersFeatures
                PhysicalDeviceVariablePointersFeatures

                PhysicalDeviceVulkan12Features
                PhysicalDevice8BitStorageFeatures
                PhysicalDeviceBufferDeviceAddressFeatures
                PhysicalDeviceDescriptorIndexingFeatures
                PhysicalDeviceHostQueryResetFeatures
                PhysicalDeviceImagelessFramebufferFeatures
                PhysicalDeviceScalarBlockLayoutFeatures
                PhysicalDeviceSeparateDepthStencilLayoutsFeatures
                PhysicalDeviceShaderAtomicInt64Features
                PhysicalDeviceShaderFloat16Int8Features
                PhysicalDeviceShaderSubgroupExtendedTypesFeatures
                PhysicalDeviceTimelineSemaphoreFeatures
                PhysicalDeviceUniformBufferStandardLayoutFeatures
                PhysicalDeviceVulkanMemoryModelFeatures

                PhysicalDeviceVulkan13Features
                PhysicalDeviceDynamicRenderingFeatures
                PhysicalDeviceImageRobustnessFeatures
                PhysicalDeviceInlineUniformBlockFeatures
                PhysicalDeviceMaintenance4Features
                PhysicalDevicePipelineCreationCacheControlFeatures
                PhysicalDevicePrivateDataFeatures
                PhysicalDeviceShaderDemoteToHelperInvocationFeatures
                PhysicalDeviceShaderIntegerDotProductFeatures
                PhysicalDeviceShaderTerminateInvocationFeatures
                PhysicalDeviceSubgroupSizeControlFeatures
                PhysicalDeviceSynchronization2Features
                PhysicalDeviceTextureCompressionASTCHDRFeatures
                PhysicalDeviceZeroInitializeWorkgroupMemoryFeatures
            });
            extensions.chain(plain.into_iter().flatten()).chain(chained).collect()
        };
        ensure!(lacking.is_empty(), Unsupported, "{} lacks {}", self.name, lacking.join(", "));
        Ok(())
    }

    /// Calls `vkCreateDevice`. If an extension or a feature is missing, the error names it where
    /// possible.
    ///
    /// # Safety
    /// As for `vkCreateDevice`, but the device may lack extensions and features.
    pub unsafe fn create_device(
        &self,
        info: &vk::DeviceCreateInfo<'_>,
        allocator: Option<&vk::AllocationCallbacks<'_>>,
    ) -> Result<ash::Device> {
        // SAFETY: by the contract. What the device lacks comes back as an error.
        unsafe {
            self.instance.create_device(self.handle, info, allocator).or_else(|code| {
                if code == vk::Result::ERROR_EXTENSION_NOT_PRESENT {
                    self.check(info)?;
                } else if code == vk::Result::ERROR_FEATURE_NOT_PRESENT {
                    self.check(info)?;
                    let tags: Vec<_> = chain(info.p_next).map(|(tag, _)| tag).collect();
                    let name = &self.name;
                    return Err(error!(
                        Unsupported,
                        "{name} lacks an extension's feature among {tags:?}"
                    ));
                }
                Err(driver_error("vkCreateDevice", code).during(&self.name))
            })
        }
    }
}

/// The features that are on in `wanted` and off in `had`. ash knows their names only in `Debug`,
/// which prints a line for each.
pub(super) fn missing_features<T: Debug>(wanted: &T, had: &T) -> Vec<String> {
    let (wanted, had) = (format!("{wanted:#?}"), format!("{had:#?}"));
    let lacking = wanted.lines().zip(had.lines()).filter(|(_, had)| had.ends_with(": 0,"));
    lacking.filter_map(|(wanted, _)| wanted.trim().strip_suffix(": 1,")).map(camel_case).collect()
}

fn camel_case(name: &str) -> String {
    let mut words = name.split('_');
    let mut camel = words.next().unwrap_or_default().to_owned();
    for mut letters in words.map(str::chars) {
        camel.extend(letters.next().map(|first| first.to_ascii_uppercase()));
        camel.extend(letters);
    }
    camel
}

pub(super) fn device_name(properties: &vk::PhysicalDeviceProperties) -> String {
    properties.device_name_as_c_str().unwrap_or_default().to_string_lossy().into_owned()
}
