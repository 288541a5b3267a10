#version 450

// increment.comp, for a uniform buffer of 64 words.

layout(local_size_x = 1) in;

layout(binding = 0) uniform Source {
    uvec4 source[16];
};
layout(binding = 1) writeonly buffer Destination {
    uint destination[];
};

void main() {
    uint index = gl_GlobalInvocationID.x;
    destination[index] = source[index / 4][index % 4] + 1;
}
