#version 450

// The library's own shader: applies many small queued writes, one an invocation.
// After a change, write scatter.comp.spv again with
// UPDATE_SPIRV=1 cargo test --features shaders --test bundled_compiler

layout(local_size_x = 64) in;

layout(binding = 0) readonly buffer Source {
    uint source[];
};
layout(binding = 1) writeonly buffer Destination {
    uint destination[];
};
// The same two buffers, for regions that are whole vectors.
layout(binding = 0) readonly buffer WideSource {
    uvec4 wide_source[];
};
layout(binding = 1) writeonly buffer WideDestination {
    uvec4 wide_destination[];
};
// x is the first word to write. y has the first word to read, above six bits of the length less one.
layout(binding = 2) readonly buffer Table {
    uvec2 regions[];
};
layout(push_constant) uniform Part {
    uint first;
    uint count;
};

void main() {
    if (gl_GlobalInvocationID.x >= count) {
        return;
    }
    uvec2 region = regions[first + gl_GlobalInvocationID.x];
    uint to = region.x;
    uint from = region.y >> 6;
    uint words = (region.y & 63) + 1;
    uint vectors = (to | from) % 4 == 0 ? words / 4 : 0;
    for (uint vector = 0; vector < vectors; vector++) {
        wide_destination[to / 4 + vector] = wide_source[from / 4 + vector];
    }
    for (uint word = 4 * vectors; word < words; word++) {
        destination[to + word] = source[from + word];
    }
}
