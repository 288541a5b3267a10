#version 450

// Adds 1 on the way, so that reading a zero differs from not running at all.

layout(local_size_x = 1) in;

layout(binding = 0) readonly buffer Source {
    uint source[];
};
layout(binding = 1) writeonly buffer Destination {
    uint destination[];
};

void main() {
    destination[gl_GlobalInvocationID.x] = source[gl_GlobalInvocationID.x] + 1;
}
