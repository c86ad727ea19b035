# Which patients, in any hospital, have a mass over 20 mm in the right breast?
# `tesela template show breast` lists the concepts.
template: breast
where:
  - concept: 99TESELA:finding
    has:                                                # all in one finding
      - {concept: 99TESELA:type, eq: RADLEX:RID39055}   # a mass
      - {concept: RADLEX:RID5821, eq: RADLEX:RID5825}   # on the right
      - {concept: 99TESELA:size, gt: 20}
count_by: site
